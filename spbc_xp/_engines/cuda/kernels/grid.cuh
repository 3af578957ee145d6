// The even grid of `auto`, as in portable/auto/grid.py. Each thread has the points of one cell.

static_assert(THREADS == CELLS && CAPACITY == POINTS, "a thread is a cell");

// How many channels from `end` on have one value, such as 0, from which the spectrum jumps.
DEVICE int dead_channels(const Stored* end, int direction, int n) {
    const auto x = [&](int i) { return Real(end[direction * min(i, n - 1)]); };
    Real own = n;
    FOR_OWN(i, n)
        if (x(i) != x(0)) own = fmin(own, Real(i));
    const int count = over_block<Least>(own);
    Real usual = 0;
    for (int i = count; i < count + BESIDE; ++i) usual += fabs(x(i + 1) - x(i));
    return is_jump(x(count) - x(0), usual / BESIDE) ? count : 0;
}

// The channel at the start of the step that holds a place.
DEVICE int channel_before(const Piece& piece, Real place) {
    int low = 0;
    for (int high = piece.n - 2; low < high;) {
        const int middle = (low + high + 1) / 2;
        if (piece.place(middle) <= place)
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}

DEVICE bool leads_into_gap(const Piece& piece, int channel) {
    const auto step = [&](int i) {
        return i > 0 && i < piece.n ? piece.on_axis(piece.job.steps, i) : 1;
    };
    return piece.job.steps && is_gap(step(channel + 1), step(channel), step(channel + 2));
}

struct Grid {
    Real y[SEGMENT], seen[SEGMENT];
    Real channels, first, last, each, lowest, size;

    DEVICE Grid(const Piece& piece) {
        const int n = piece.n;
        piece.bridge_into(piece.out);  // which has no other use until the end
        const Stored* x = piece.out;
        Span span = piece.span;
        const int before = dead_channels(x, 1, n), after = dead_channels(x + n - 1, -1, n);
        if (before + after < n - BESIDE)
            span = {max(span.first, before), min(span.last, n - 1 - after)};
        Real own = 0;
        FOR_OWN(i, n) own += i >= span.first && i <= span.last && piece.includes(i);
        channels = over_block<Add>(own);
        first = piece.place(span.first), last = piece.place(span.last);
        each = (n + POINTS - 1) / POINTS;

        const Real origin = x[span.first], apart = spacing(first, last, each);
        Real low = not_a_number(), high = low;
        LOOP(j, SEGMENT) {
            Real total = 0, measured = 0;
            for (int k = 0; k < each; ++k) {
                const Real number = (threadIdx.x * SEGMENT + j) * each + k;
                const Real sample = fmin(first + apart * number, last);
                const int i = channel_before(piece, sample);
                const Real start = piece.place(i), width = piece.place(i + 1) - start;
                const Real share = fmin(fmax(share_of(sample - start, width), 0.0), 1.0);
                total += between(x[i] - origin, x[i + 1] - origin, share);
                measured += between(piece.includes(i), piece.includes(i + 1), share) *
                            (leads_into_gap(piece, i) ? nearness(width, share) : 1);
            }
            values[j] = total / each, weights[j] = measured / each;
            low = fmin(low, values[j]), high = fmax(high, values[j]);
        }
        low = over_block<Least>(low), size = over_block<Most>(high) - low, lowest = origin + low;
        FOR_EACH(j, SEGMENT) y[j] = (values[j] - low) / (size > 0 ? size : 1), seen[j] = weights[j];
    }

    // From the row of values, in the unit of the spectrum and at its channels.
    DEVICE void put_baseline(const Piece& piece) const {
        const auto z = [&](int point) { return lowest + size * values.anywhere(point); };
        __syncthreads();
        FOR_OWN(i, piece.n) {
            const Real point = point_of(piece.place(i), first, last, each);
            const int left = fmin(fmax(floor(point), 0.0), POINTS - 2.0);
            piece.put(i, between(z(left), z(left + 1), point - left));
        }
    }
};
