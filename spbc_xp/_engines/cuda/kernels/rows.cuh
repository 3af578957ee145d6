// Moving a spectrum between global memory, where neighbouring threads must touch neighbouring
// channels, and shared memory, where each thread finds its own segment.

// A spare value after each segment spreads the threads over the memory banks.
constexpr int ROW_VALUES = THREADS * (SEGMENT + 1);

// A thread's share of a spectrum on its way through global memory: every THREADS-th channel.
struct Comb {
    Real teeth[SEGMENT];

    // Negative in the padding.
    DEVICE static int channel(int k, int n) {
        return k * THREADS + int(threadIdx.x) + n - CAPACITY;
    }

    DEVICE void read(const Real* __restrict__ from, int n, Real if_absent, Real in_padding) {
        FOR_EACH(k, SEGMENT) {
            const int i = channel(k, n);
            teeth[k] = i < 0 ? in_padding : from ? from[i] : if_absent;
        }
    }

    DEVICE void subtract_low_rank(const Job& job, Index row) {
        for (int term = 0; term < job.rank; ++term) {
            const Real score = job.scores.row(0, row)[term];
            const Real* __restrict__ loadings = job.loadings.row(0, term);
            FOR_EACH(k, SEGMENT) {
                const int i = channel(k, job.channels);
                if (i >= 0) teeth[k] -= score * loadings[i];
            }
        }
    }

    DEVICE void write(Real* __restrict__ to, int n) const {
        FOR_EACH(k, SEGMENT)
            if (channel(k, n) >= 0) to[channel(k, n)] = teeth[k];
    }
};

// A spectrum in shared memory. Between the two ways of reaching it there must be a barrier.
// It is volatile so that the compiler keeps no copies in registers, which the gains need.
struct Row {
    int number;

    DEVICE volatile Real& operator[](int j) const {
        return shared_values[number * ROW_VALUES + threadIdx.x * (SEGMENT + 1) + j];
    }
    DEVICE Real& anywhere(int place) const {
        return shared_values[number * ROW_VALUES + place + place / SEGMENT];
    }
    DEVICE Real& tooth(int k, unsigned thread) const {
        // Unless a segment straddles two teeth, the offset is known to the compiler.
        constexpr bool is_regular = THREADS % SEGMENT == 0;
        const unsigned place = k * THREADS + thread;
        const unsigned spares =
            is_regular ? k * THREADS / SEGMENT + thread / SEGMENT : place / SEGMENT;
        return shared_values[number * ROW_VALUES + place + spares];
    }
    DEVICE void put(const Comb& comb) const {
        FOR_EACH(k, SEGMENT) tooth(k, threadIdx.x) = comb.teeth[k];
    }
    DEVICE void read(const Real* from, int n, Real if_absent, Real in_padding) const {
        Comb comb;
        comb.read(from, n, if_absent, in_padding);
        put(comb);
    }
    DEVICE void write(Real* to, int n) const {
        Comb comb;
        const unsigned thread = afresh(threadIdx.x);
        FOR_EACH(k, SEGMENT) comb.teeth[k] = tooth(k, thread);
        comb.write(to, afresh(n));
    }
};

// variant.py counts these rows.
enum { VALUES, WEIGHTS, FLEXIBILITY, STEPS, KINKS = IS_UNEVEN ? STEPS + 1 : FLEXIBILITY };

// A thread's own values in the shared memory that follows the rows.
DEVICE volatile Real& after_rows(int k) {
    constexpr int rows = STAGES_EXTRAS ? KINKS + HAS_KINKS : WEIGHTS + 1;
    return shared_values[rows * ROW_VALUES + k * THREADS + threadIdx.x];
}

// An input that is only read. Without room in shared memory, it comes through the cache each time.
template <int NUMBER, bool IS_USED, int DEFAULT> struct Extra {
    const volatile Real* values;
    int n;

    DEVICE void stage() const {
        if (IS_USED && STAGES_EXTRAS)
            Row{NUMBER}.read(const_cast<const Real*>(values), n, DEFAULT, DEFAULT);
    }
    DEVICE Real operator[](int j) const {
        if (!IS_USED) return DEFAULT;
        if (STAGES_EXTRAS) return Row{NUMBER}[j];
        const int i = afresh(int(threadIdx.x) * SEGMENT + n - CAPACITY) + j;
        return values ? values[max(i, 0)] : DEFAULT;  // in the padding, any value will do
    }
};
