// What the kernels share that fit one piece of each spectrum by itself, at any length. `Task` holds
// the method's settings, as _mathematics/unpenalised.py names them.

template <typename T> struct Table {
    const T* values;  // null if it is absent
    Index by_row;     // 0 where all spectra share them
    DEVICE const T* from(Index row, Index channel) const {
        return values ? values + row * by_row + channel : nullptr;
    }
};

// pieces.py fills this in.
struct PieceJob {
    Index spectra, length;  // of the whole spectra
    Index first, channels;  // of the piece
    Index blocks, room;     // the values of scratch memory for each block
    Index omits_missing, has_wide_axis;
    double sign;
    Task task;
    Table<Stored> x, weights;
    Table<bool> excluded;
    const void *places, *steps;  // doubles if the axis is wide, and otherwise floats
    const Stored* network;
    Stored* baselines;
    int* passes;
    bool* converged;
    Real* scratch;  // null if shared memory has the room
};
static_assert(sizeof(PieceJob) == JOB_BYTES, "pieces.py and piece.cuh disagree");

struct Span {
    int first, last;
    DEVICE int length() const { return last - first + 1; }
    DEVICE int nearest(int i) const { return min(max(i, first), last); }
};

struct Piece {
    const PieceJob& job;
    const int n;
    const Stored *x, *weights;
    const bool* excluded;
    Stored* out;
    Span span;  // of the channels that take part
    Real count;
    bool is_usable;

    DEVICE Piece(const PieceJob& job, Index row)
        : job(job),
          n(job.channels),
          x(job.x.from(row, job.first)),
          weights(job.weights.from(row, job.first)),
          excluded(job.excluded.from(row, job.first)),
          out(job.baselines + row * job.length + job.first) {
        Real first = n, last = 0, own = 0;
        FOR_OWN(i, n) {
            if (!includes(i)) continue;
            first = fmin(first, Real(i)), last = i, own += 1 + 0 * x[i];
        }
        span = {int(over_block<Least>(first)), int(over_block<Most>(last))};
        count = over_block<Add>(own);
        is_usable = count >= LEAST_CHANNELS;  // which a value that is not finite has made NaN
    }

    DEVICE bool includes(int i) const {
        if (excluded && excluded[i]) return false;
        return is_finite(x[i]) || !(job.omits_missing || (weights && weights[i] == 0));
    }
    // Peaks point up, here and in what is put.
    DEVICE Real value(int i) const { return Real(job.sign) * x[i]; }
    DEVICE void put(int i, Real baseline) const { out[i] = Real(job.sign) * baseline; }

    DEVICE double on_axis(const void* values, int i) const {
        return job.has_wide_axis ? static_cast<const double*>(values)[job.first + i]
                                 : static_cast<const float*>(values)[job.first + i];
    }
    DEVICE double place(int i) const { return on_axis(job.places, i); }

    // Rows of n values. pieces.py counts them.
    DEVICE Real* scratch(int number) const {
        Real* room = job.scratch ? job.scratch + blockIdx.x * job.room : shared_values;
        return room + Index(number) * n;
    }

    // With straight lines across the gaps, and level ones beyond the span. It ends with a barrier.
    template <typename T> DEVICE void bridge_into(T* y) const {
        FOR_OWN(i, n)
            if (includes(span.nearest(i))) y[i] = value(span.nearest(i));
        // In neighbouring channels a thread has to look for the ends of a gap only once.
        const int each = count < span.length() ? (span.length() + THREADS - 1) / THREADS : 0;
        const int start = span.first + threadIdx.x * each, end = min(start + each, span.last);
        for (int i = start, left = 0, right = 0; i < end; ++i) {
            if (includes(i)) continue;
            if (i > right) {
                for (left = i; !includes(left);) --left;
                for (right = i; !includes(right);) ++right;
            }
            const Real share = share_of(place(i) - place(left), place(right) - place(left));
            y[i] = between(value(left), value(right), share);
        }
        __syncthreads();
    }
};

struct Status {
    int passes;  // 0 if there is no baseline
    bool converged;
};

// `fit` puts each thread's own channels. The pieces of a spectrum are launched in order.
template <typename Fit> DEVICE void fit_each_spectrum(const PieceJob& job, Fit fit) {
    for (Index row = blockIdx.x; row < job.spectra; row += job.blocks) {
        const Piece piece(job, row);
        Status status = piece.is_usable ? fit(piece) : Status{};
        Real bad = status.passes == 0;
        if (status.passes > 0) FOR_OWN(i, piece.n) bad += !is_finite(piece.out[i]);
        if (over_block<Add>(bad) > 0) {
            FOR_OWN(i, piece.n) piece.put(i, not_a_number());
            status = {1, false};
        }
        if (threadIdx.x > 0) continue;
        job.passes[row] = job.first ? max(job.passes[row], status.passes) : status.passes;
        job.converged[row] = status.converged && (!job.first || job.converged[row]);
    }
}
