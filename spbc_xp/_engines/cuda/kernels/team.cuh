// What the threads of a block do together: reductions.

constexpr unsigned ALL_LANES = 0xffffffffu;
constexpr int LEVELS = 5;  // of a reduction or a scan across a warp

// Every field of the translated structs is a Real.
template <typename T> constexpr int ENTRIES = sizeof(T) / sizeof(Real);

template <typename T> DEVICE Real& entry(T& value, int k) {
    return reinterpret_cast<Real*>(&value)[k];
}

struct Add {
    DEVICE Real operator()(Real a, Real b) const { return a + b; }
};
struct Least {
    DEVICE Real operator()(Real a, Real b) const { return fmin(a, b); }
};
struct Most {
    DEVICE Real operator()(Real a, Real b) const { return fmax(a, b); }
};

template <typename T> DEVICE void add(T& sums, T terms) {
    FOR_EACH(k, ENTRIES<T>) entry(sums, k) += entry(terms, k);
}

// Field by field. All threads get the same bits, so they all take the same branches afterwards.
template <typename Combine, typename T> DEVICE T over_block(T value) {
    const Combine combine = {};
    FOR_EACH(k, ENTRIES<T>) {
        Real& own = entry(value, k);
        FOR_EACH(level, LEVELS) own = combine(own, __shfl_down_sync(ALL_LANES, own, 1 << level));
        if (WARPS == 1) own = __shfl_sync(ALL_LANES, own, 0);
    }
    if constexpr (WARPS > 1) {
        __shared__ T of_warp[WARPS];
        if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
        __syncthreads();
        value = of_warp[0];
#pragma unroll 1
        for (int warp = 1; warp < WARPS; ++warp)
            FOR_EACH(k, ENTRIES<T>)
                entry(value, k) = combine(entry(value, k), entry(of_warp[warp], k));
        __syncthreads();
    }
    return value;
}
