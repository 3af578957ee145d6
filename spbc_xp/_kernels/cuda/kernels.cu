// Header-free, so that NVRTC needs no toolkit. source.py puts these definitions in front:
//   Stored, Real   the type in memory, and the type of the arithmetic
//   ORDER          1 or 2
//   for reweight:  WEIGHT_RULE, USES_NEGATIVES, STOPS_ON_RESIDUAL, ROUNDING_FLOOR
//
// A block is one warp, and each thread carries one spectrum. Spectra are rows in memory, so they
// pass through a square in shared memory: neighbouring threads then touch neighbouring addresses,
// both in the rows and in the channel-major scratch. A block goes from tile to tile of spectra and
// keeps its scratch, so the launcher bounds the scratch by the number of blocks.
// The recursion is explained in ../cpu/recursion.py.

#define WARP 32
typedef long long Index;
typedef Real Square[WARP][WARP + 1];  // the spare column avoids bank conflicts

template <typename T> struct Matrix { T p, q, r, d; };
template <typename T> struct Step { T a, g, q, r, h, k0, k1, d; };
struct Side { Real u, v, zd, sd; };
struct State { Real z, s; };

template <typename T> __device__ inline Step<T> advance_matrix(Matrix<T>& m, T h, T lam) {
    const T g = 1 / (lam + (ORDER == 1 ? m.p : m.r)), a = lam * g;
    const T k0 = (ORDER == 1 ? m.p : m.q) * g, k1 = m.r * g;
    if (ORDER == 1) {
        m.d = m.p = a * m.p + h;
    } else {
        const T level = a * m.p + g * m.d;
        m.r = a * (m.r - 2 * m.q) + level;
        m.q = a * m.q - level;
        m.p = level + h;
        m.d = a * m.d + h * m.r;
    }
    return {a, g, m.q, m.r, h, k0, k1, m.d};
}

__device__ inline Real advance_side(Side& side, const Step<Real>& step, Real b) {
    const Real offset = (ORDER == 1 ? side.u : side.v) * step.g;
    if (ORDER == 1) {
        side.zd = side.u = step.a * side.u + b;
    } else {
        const Real level = step.a * side.u + step.g * side.zd;
        side.v = step.a * side.v - level;
        side.u = level + b;
        side.zd = step.a * (side.zd + side.sd) + step.r * b;
        side.sd = step.a * side.sd - step.q * b + step.h * side.v;
    }
    return offset;
}

__device__ inline Real not_a_number() { return sqrt(Real(-1)); }
__device__ inline bool is_finite(Real value) { return value - value == 0; }
__device__ inline Index smaller(Index a, Index b) { return a < b ? a : b; }

__device__ inline State last_state(const Side& side, Real d) {
    const Real inverse = d > 0 ? 1 / d : not_a_number();
    return {side.zd * inverse, side.sd * inverse};
}

// Steps to the channel before, and returns the level that it leaves.
__device__ inline Real retreat(State& at, Real k0, Real k1, Real offset) {
    const Real z = at.z;
    if (ORDER == 1) {
        at.z = z - (k0 * z - offset);
    } else {
        at.z = z - at.s;
        at.s -= k0 * at.z + k1 * at.s - offset;
    }
    return z;
}

// One thread's view of an array in the scratch.
struct Column {
    Real* data;
    Index stride;
    __device__ Real& operator[](Index i) const { return data[i * stride]; }
};

// Up to WARP spectra that share a lam.
struct Tile {
    Index m, n, g, row, rows;
    __device__ Tile(Index index, Index m, Index n) : m(m), n(n) {
        const Index per_lam = (m + WARP - 1) / WARP;
        g = index / per_lam;
        row = index % per_lam * WARP;
        rows = smaller(WARP, m - row);
    }
    __device__ bool is_mine() const { return threadIdx.x < rows; }
    __device__ Index first_job() const { return g * m + row; }
    __device__ Column column(Real* scratch, Index slots, Index slot) const {
        const Index width = smaller(WARP, m);
        return {scratch + (blockIdx.x * slots + slot) * n * width + threadIdx.x % width, width};
    }
};

// Calls take(i, value(r, i)) in thread r, for every channel i in rising order.
template <typename Value, typename Take>
__device__ inline void read_rows(const Tile& tile, Square& square, Value value, Take take) {
    for (Index first = 0; first < tile.n; first += WARP) {
        const int count = smaller(WARP, tile.n - first), lane = threadIdx.x;
        if (lane < count) {
#pragma unroll 8
            for (int r = 0; r < tile.rows; ++r) square[r][lane] = value(r, first + lane);
        }
        __syncthreads();
        if (tile.is_mine()) {
#pragma unroll 8
            for (int j = 0; j < count; ++j) take(first + j, square[lane][j]);
        }
        __syncthreads();
    }
}

// Writes thread r's give(i) to its row of out, for every channel i in falling order.
template <typename Give>
__device__ inline void write_rows(const Tile& tile, Square& square, Stored* out, Give give) {
    out += tile.first_job() * tile.n;
    for (Index first = (tile.n - 1) / WARP * WARP; first >= 0; first -= WARP) {
        const int count = smaller(WARP, tile.n - first), lane = threadIdx.x;
        if (tile.is_mine()) {
#pragma unroll 8
            for (int j = count - 1; j >= 0; --j) square[lane][j] = give(first + j);
        }
        __syncthreads();
        if (lane < count) {
#pragma unroll 8
            for (int r = 0; r < tile.rows; ++r) out[r * tile.n + first + lane] = square[r][lane];
        }
        __syncthreads();
    }
}

// An input is a pointer with its strides over lam and over spectra; 0 where it is shared.
#define INPUT(name) const Stored* __restrict__ name, Index name##_by_lam, Index name##_by_row
#define ELEMENT(name, r, i) name[tile.g * name##_by_lam + (tile.row + (r)) * name##_by_row + (i)]
#define READER(name) [&](int r, Index i) { return Real(ELEMENT(name, r, i)); }
#define FOR_EACH_TILE \
    for (Index index = blockIdx.x; index < lams * ((m + WARP - 1) / WARP); index += gridDim.x)
#define KERNEL extern "C" __global__ void __launch_bounds__(WARP)

// The forward sweep with a spectrum's own weights.
struct Sweep {
    Column k0, k1, k2;
    Real lam;
    Matrix<Real> matrix;
    Side side;
    __device__ void take(Index i, Real h, Real b) {
        const Step<Real> step = advance_matrix(matrix, h, lam);
        k0[i] = step.k0;
        if (ORDER == 2) k1[i] = step.k1;
        k2[i] = advance_side(side, step, b);
    }
    __device__ State finish() const { return last_state(side, matrix.d); }
    __device__ Real give(State& at, Index i) const {
        return retreat(at, k0[i], ORDER == 2 ? k1[i] : 0, k2[i]);
    }
};

__device__ inline Real weighted(Real h, Real x) { return h > 0 ? h * x : 0; }

#ifndef WEIGHT_RULE

// With weights that all spectra share, the matrix is factored once for each lam, in double.
KERNEL factor(Index lams, Index n, INPUT(weights), const Stored* lam, Step<Real>* factors) {
    const Index g = Index(blockIdx.x) * WARP + threadIdx.x;
    if (g >= lams) return;
    Matrix<double> matrix = {};
    for (Index i = 0; i < n; ++i) {
        const double h = weights ? weights[g * weights_by_lam + i] : 1;
        const Step<double> s = advance_matrix(matrix, h, double(lam[g]));
        factors[g * n + i] = {Real(s.a), Real(s.g),  Real(s.q),  Real(s.r),
                              Real(s.h), Real(s.k0), Real(s.k1), Real(s.d)};
    }
}

KERNEL solve_shared(Index lams, Index m, Index n, INPUT(x), const Step<Real>* __restrict__ factors,
                    Index weigh, Index rank, const Stored* __restrict__ scores,
                    const Stored* __restrict__ loadings, Stored* out, Real* scratch) {
    __shared__ Square square;
    FOR_EACH_TILE {
        const Tile tile(index, m, n);
        const Step<Real>* steps = factors + tile.g * n;
        const Column offsets = tile.column(scratch, 1, 0);
        Side side = {};
        auto deflated = [&](int r, Index i) {
            Real value = ELEMENT(x, r, i);
            for (Index j = 0; j < rank; ++j)
                value -= scores[(tile.row + r) * rank + j] * loadings[j * n + i];
            return value;
        };
        read_rows(tile, square, deflated, [&](Index i, Real b) {
            offsets[i] = advance_side(side, steps[i], weigh ? weighted(steps[i].h, b) : b);
        });
        State at = last_state(side, steps[n - 1].d);
        write_rows(tile, square, out,
                   [&](Index i) { return retreat(at, steps[i].k0, steps[i].k1, offsets[i]); });
    }
}

KERNEL solve_each(Index lams, Index m, Index n, INPUT(x), INPUT(weights), const Stored* lam,
                  Index weigh, Stored* out, Real* scratch) {
    __shared__ Square square;
    FOR_EACH_TILE {
        const Tile tile(index, m, n);
        Sweep sweep = {tile.column(scratch, 3, 0), tile.column(scratch, 3, 1),
                       tile.column(scratch, 3, 2), lam[tile.g], {}, {}};
        // Each weight waits in the place of the gain that it will produce.
        read_rows(tile, square, READER(weights), [&](Index i, Real h) { sweep.k0[i] = h; });
        read_rows(tile, square, READER(x), [&](Index i, Real b) {
            const Real h = sweep.k0[i];
            sweep.take(i, h, weigh ? weighted(h, b) : b);
        });
        State at = sweep.finish();
        write_rows(tile, square, out, [&](Index i) { return sweep.give(at, i); });
    }
}

#else

struct Pass { Real t, mean, std, total, p, k; };

__device__ inline Real weight_rule(Real e, const Pass& s) { return e == e ? WEIGHT_RULE : 0; }

KERNEL reweight(Index lams, Index m, Index n, INPUT(x), INPUT(start), const Stored* lam,
                Index max_iter, double tol, double p, double k, Index return_weights,
                Stored* out, int* passes, bool* converged, Real* scratch) {
    __shared__ Square square;
    FOR_EACH_TILE {
        const Tile tile(index, m, n);
        const Column y = tile.column(scratch, 5, 0), weights = tile.column(scratch, 5, 1);
        const Column k0 = tile.column(scratch, 5, 2), k1 = tile.column(scratch, 5, 3);
        const Column z = tile.column(scratch, 5, 4);
        Real count = 0, magnitude = 0, offset = 0, scale = 1;
        if (start) read_rows(tile, square, READER(start), [&](Index i, Real h) { weights[i] = h; });
        read_rows(tile, square, READER(x), [&](Index i, Real value) {
            const bool excluded = start && weights[i] < 0;
            if (!start || excluded) weights[i] = !excluded;
            y[i] = excluded ? not_a_number() : value;  // no comparison counts a NaN
            if (excluded) return;
            if (count == 0) offset = value;
            count += 1;
            magnitude += fabs(value);
        });

        bool finite = is_finite(magnitude);
        if (tile.is_mine()) {
            // Shifted so that a constant is exactly 0, and scaled to about 1.
            if (magnitude > 0) scale = magnitude / count;
            Real mean = 0, spread = 0, seen = 0;
            for (Index i = 0; i < n; ++i) {
                const Real value = y[i] = (y[i] - offset) / scale, ahead = value - mean;
                if (value != value) continue;
                mean += ahead / (seen += 1);
                spread += ahead * (value - mean);
            }
            const Real height = k > 0 ? Real(k) / scale : sqrt(spread / count) / 10;
            Pass known = {0, 0, 0, 0, Real(p), height > Real(1e-30) ? height : Real(1e-30)};
            for (Index pass = 1;; ++pass) {
                known.t = pass;
                Sweep sweep = {k0, k1, z, lam[tile.g], {}, {}};
#pragma unroll 4
                for (Index i = 0; i < n; ++i) sweep.take(i, weights[i], weighted(weights[i], y[i]));
                State at = sweep.finish();
                finite = finite && is_finite(at.z);

                Real negatives = 0, total = 0, squares = 0, misfit = 0, change = 0, size = 0;
                auto replace_weight = [&](Index i, Real e) {
                    const Real old = weights[i], next = weights[i] = weight_rule(e, known);
                    if (return_weights) k0[i] = old;
                    change += (next - old) * (next - old);
                    size += old * old;
                };
#pragma unroll 4
                for (Index i = n - 1; i >= 0; --i) {
                    const Real level = z[i] = sweep.give(at, i), e = y[i] - level;
                    if (e == e) misfit += e * e;
                    if (!USES_NEGATIVES) replace_weight(i, e);
                    else if (e < 0) negatives += 1, total -= e, squares += e * e;
                }
                if (USES_NEGATIVES) {
                    const Real floor = Real(ROUNDING_FLOOR) * Real(ROUNDING_FLOOR);
                    known.total = total;
                    known.mean = -total / negatives;
                    const Real variance = (squares + total * known.mean) / (negatives - 1);
                    known.std = sqrt(variance > floor ? variance : floor);
#pragma unroll 4
                    for (Index i = 0; i < n; ++i) replace_weight(i, y[i] - z[i]);
                }

                const bool settled = STOPS_ON_RESIDUAL ? total < Real(tol) * magnitude / scale
                                                       : change < Real(tol * tol) * size;
                const bool done = settled || (USES_NEGATIVES && negatives < 2) ||
                                  misfit <= Real(ROUNDING_FLOOR) * count;
                if (done || !finite || pass > max_iter) {
                    passes[tile.first_job() + threadIdx.x] = pass;
                    converged[tile.first_job() + threadIdx.x] = done && finite;
                    break;
                }
            }
        }
        write_rows(tile, square, out, [&](Index i) {
            return !finite ? not_a_number() : return_weights ? k0[i] : z[i] * scale + offset;
        });
    }
}

#endif
