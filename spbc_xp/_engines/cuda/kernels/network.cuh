// The network of `auto`, as in _mathematics/auto/network.py. From its weights, source.py defines:
//   FEATURES, MERGED       for each level
//   STATE_AT               where its state starts in shared memory, after a cell of zeros
//   AT_IN, AT_OUT, and for each level AT_BEFORE, AT_DOWN, AT_UP, AT_AFTER
//                          where a matrix starts among those of a pass
//   AT_PASS, PASS_VALUES   where the first pass starts, and how far it is to the next

constexpr int OWN_FEATURES = FEATURES[0], DEEPEST = sizeof(MERGED) / sizeof(int);

template <int LEVEL> DEVICE Stored* state() {
    constexpr int start = STATE_AT[LEVEL];
    return reinterpret_cast<Stored*>(shared_values + (STEPS + 1) * ROW_VALUES) + start;
}
DEVICE Stored* own_state() { return state<0>() + threadIdx.x * OWN_FEATURES; }
DEVICE Stored rectified(Stored value) { return value < 0 ? 0 : value; }

DEVICE void clear_state() {
    FOR_OWN(i, STATE_VALUES) state<0>()[i - OWN_FEATURES] = 0;
    __syncthreads();
}

// Adds to the thread's cell what these inputs give with the first rows of a matrix.
template <int COUNT> DEVICE void feed(const Stored (&inputs)[COUNT], const Stored* matrix) {
    LOOP(feature, OWN_FEATURES) {
        Stored sum = 0;
        FOR_EACH(k, COUNT) sum += inputs[k] * matrix[k * OWN_FEATURES + feature];
        own_state()[feature] += sum;
    }
}

// A matrix applied to ROWS runs of rectified values, which start STRIDE apart and may overlap.
template <int ROWS, int STRIDE, int INPUTS, int OUTPUTS, bool ADDS>
DEVICE void layer(const Stored* from, const Stored* __restrict__ matrix, Stored* to) {
    constexpr int SHARE = (ROWS * OUTPUTS + THREADS - 1) / THREADS;
    static_assert(OUTPUTS % SHARE == 0, "a thread's outputs must lie in one row");
    const int first = threadIdx.x * SHARE;
    const bool has_work = first < ROWS * OUTPUTS;
    Stored sums[SHARE] = {};
    if (has_work) LOOP(k, INPUTS) {
        const Stored input = rectified(from[first / OUTPUTS * STRIDE + k]);
        FOR_EACH(j, SHARE) sums[j] += input * matrix[k * OUTPUTS + first % OUTPUTS + j];
    }
    __syncthreads();
    if (has_work) FOR_EACH(j, SHARE) to[first + j] = sums[j] + (ADDS ? to[first + j] : 0);
    __syncthreads();
}

template <int LEVEL, int COUNT> DEVICE void u_net(const Stored* matrices) {
    if constexpr (LEVEL < DEEPEST) {
        constexpr int FINE = FEATURES[LEVEL], COARSE = FEATURES[LEVEL + 1];
        constexpr int FEWER = COUNT / MERGED[LEVEL], JOINED = FINE * MERGED[LEVEL];
        constexpr int before = AT_BEFORE[LEVEL], down = AT_DOWN[LEVEL];
        constexpr int up = AT_UP[LEVEL], after = AT_AFTER[LEVEL];
        Stored *fine = state<LEVEL>(), *coarse = state<LEVEL + 1>();
        layer<COUNT, FINE, 3 * FINE, FINE, true>(fine - FINE, matrices + before, fine);
        layer<FEWER, JOINED, JOINED, COARSE, false>(fine, matrices + down, coarse);
        u_net<LEVEL + 1, FEWER>(matrices);
        layer<FEWER, COARSE, COARSE, JOINED, true>(coarse, matrices + up, fine);
        layer<COUNT, FINE, 3 * FINE, FINE, true>(fine - FINE, matrices + after, fine);
    }
}

// One pass of the network, once the inputs have been fed.
DEVICE Advice advise(const Stored* matrices) {
    __syncthreads();
    u_net<0, CELLS>(matrices);
    constexpr int COUNT = sizeof(Advice) / sizeof(Stored);
    Advice advice = {};
    LOOP(k, OWN_FEATURES) {
        const Stored input = rectified(own_state()[k]);
        FOR_EACH(j, COUNT)
            reinterpret_cast<Stored*>(&advice)[j] += input * matrices[AT_OUT + k * COUNT + j];
    }
    return advice;
}
