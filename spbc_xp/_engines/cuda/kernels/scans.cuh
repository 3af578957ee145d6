// Scans over the segments of a block's threads.

enum Direction { FORWARD, BACKWARD };

// Order 1 uses only the first few fields.
template <> constexpr int ENTRIES<Matrix> = ORDER == 1 ? 2 : 5;
template <> constexpr int ENTRIES<Side> = ORDER == 1 ? 1 : 4;
template <> constexpr int ENTRIES<Point> = ORDER;

template <Direction DIRECTION> DEVICE int place_in_scan() {
    return DIRECTION == FORWARD ? threadIdx.x : THREADS - 1 - threadIdx.x;
}

template <Direction DIRECTION, typename T> DEVICE T from_earlier_lane(T value, int distance) {
    FOR_EACH(k, ENTRIES<T>) {
        Real& own = entry(value, k);
        own = DIRECTION == FORWARD ? __shfl_up_sync(ALL_LANES, own, distance)
                                   : __shfl_down_sync(ALL_LANES, own, distance);
    }
    return value;
}

// Where a run of channels takes each unit vector.
template <typename State> struct Transfer {
    State columns[ENTRIES<State>];
};

template <typename State> DEVICE Transfer<State> identity() {
    Transfer<State> units = {};
    FOR_EACH(k, ENTRIES<State>) entry(units.columns[k], k) = 1;
    return units;
}

template <typename State> DEVICE State product(Transfer<State> transfer, State state, State sum) {
    FOR_EACH(k, ENTRIES<State>)
        FOR_EACH(i, ENTRIES<State>)
            entry(sum, i) += entry(transfer.columns[k], i) * entry(state, k);
    return sum;
}

// The end of a run from the start `earlier`, given its end from no start.
template <typename State>
DEVICE State continued(Transfer<State> transfer, State end, State earlier) {
    return product(transfer, earlier, end);
}

// Of a matrix only the direction matters. It is kept large, to leave room for its small entries,
// but not so large that a step across a wide gap of the axis overflows.
constexpr Real ROOMY = sizeof(Real) == 4 ? 0x1p30 : 0x1p400;

DEVICE Matrix resized(Matrix matrix, Real to) { return rescaled_matrix(matrix, to / size(matrix)); }

DEVICE Matrix continued(Transfer<Matrix> transfer, Matrix, Matrix earlier) {
    return resized(product(transfer, earlier, {}), ROOMY);
}

DEVICE Real size(Transfer<Matrix> transfer) {
    Matrix sum = {};
    FOR_EACH(k, ENTRIES<Matrix>) add(sum, transfer.columns[k]);
    return size(sum);
}

DEVICE Transfer<Matrix> resized(Transfer<Matrix> transfer, Real to) {
    const Real factor = to / size(transfer);
    FOR_EACH(k, ENTRIES<Matrix>) transfer.columns[k] = rescaled_matrix(transfer.columns[k], factor);
    return transfer;
}

template <typename State> DEVICE Transfer<State> in_range(Transfer<State> transfer) {
    return transfer;
}
DEVICE Transfer<Matrix> in_range(Transfer<Matrix> transfer) { return resized(transfer, ROOMY); }

// `reach` counts the earlier threads that a thread's end depends on. None beyond a break is ever
// used, so a piece that is NaN stays alone.
template <Direction DIRECTION> DEVICE bool reaches(int reach, int distance) {
    return distance <= reach && distance <= place_in_scan<DIRECTION>() % WARP;
}

// Called for level 0, 1, 2 and so on, it gives the transfer across this thread's segment and the
// 2^level - 1 before it in the warp.
template <Direction DIRECTION, typename State> struct Doubling {
    Transfer<State> transfer;
    int reach;
    DEVICE Transfer<State> operator()(int level) {
        if (level == 0) return transfer;
        const int distance = 1 << (level - 1);
        Transfer<State> both;
        FOR_EACH(k, ENTRIES<State>) {
            const State column = from_earlier_lane<DIRECTION>(transfer.columns[k], distance);
            both.columns[k] = product(transfer, column, {});
        }
        if (reaches<DIRECTION>(reach, distance)) transfer = in_range(both);
        return transfer;
    }
};

// The true start of this thread's segment, from the end that each segment gives by itself.
// `transfers` is a Doubling, or recalls what one gave. The scan's first thread gets `first`.
template <Direction DIRECTION, typename State, typename Transfers>
DEVICE State true_start(State end, State first, int reach, Transfers transfers) {
#pragma unroll 1
    for (int level = 0; level < LEVELS; ++level) {
        const Transfer<State> transfer = transfers(level);
        const State earlier = from_earlier_lane<DIRECTION>(end, 1 << level);
        if (reaches<DIRECTION>(reach, 1 << level)) end = continued(transfer, end, earlier);
    }
    const int place = place_in_scan<DIRECTION>(), warp = place / WARP, lane = place % WARP;
    if constexpr (WARPS > 1) {
        __shared__ Transfer<State> across_warp[WARPS];
        __shared__ State own_end[WARPS], true_end[WARPS];
        const Transfer<State> transfer = transfers(LEVELS);
        if (lane == WARP - 1) across_warp[warp] = transfer, own_end[warp] = end;
        __syncthreads();
        if (reach > lane) {
            int other = (place - reach) / WARP;
            State earlier = own_end[other];
#pragma unroll 1
            while (++other < warp) earlier = continued(across_warp[other], own_end[other], earlier);
            end = continued(transfer, end, earlier);
        }
        if (lane == WARP - 1) true_end[warp] = end;
        __syncthreads();
        if (warp > 0) first = true_end[warp - 1];
    }
    const State start = from_earlier_lane<DIRECTION>(end, 1);
    return lane == 0 ? first : start;
}

template <Direction DIRECTION, typename State>
DEVICE State true_start(State end, State first, int reach, Transfer<State> transfer) {
    return true_start<DIRECTION>(end, first, reach, Doubling<DIRECTION, State>{transfer, reach});
}
