// Runs CUDA source on the host. The threads of a block are coroutines that give way at each
// barrier, so a missing barrier shows as a wrong result every time.
#include <math.h>
#include <ucontext.h>

#include <tuple>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)

static struct { unsigned x; } threadIdx, blockIdx, gridDim;
static ucontext_t scheduler, threads[32];
static bool finished[32];
static void (*body)(void*);
static void* body_data;

static void __syncthreads() { swapcontext(&threads[threadIdx.x], &scheduler); }

static void run_thread() {
    body(body_data);
    finished[threadIdx.x] = true;
}

template <typename... Args, size_t... I>
static void run_grid(void (*kernel)(Args...), unsigned blocks, void** given, std::index_sequence<I...>) {
    auto call = [&] { kernel(*static_cast<Args*>(given[I])...); };
    body = [](void* data) { (*static_cast<decltype(call)*>(data))(); };
    body_data = &call;
    std::vector<char> stacks(32 << 16);
    gridDim.x = blocks;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        for (int t = 0; t < 32; ++t) {
            getcontext(&threads[t]);
            threads[t].uc_stack = {.ss_sp = &stacks[t << 16], .ss_size = 1 << 16};
            threads[t].uc_link = &scheduler;
            makecontext(&threads[t], run_thread, 0);
            finished[t] = false;
        }
        for (bool busy = true; std::exchange(busy, false);)
            for (threadIdx.x = 0; threadIdx.x < 32; ++threadIdx.x)
                if (!finished[threadIdx.x]) busy = true, swapcontext(&scheduler, &threads[threadIdx.x]);
    }
}

// Returns false if the launcher passed the wrong number of arguments.
template <typename... Args> static bool run(void (*kernel)(Args...), unsigned blocks, int count, void** given) {
    static_assert(((sizeof(Args) == 8) && ...), "the launcher passes 8 bytes for each argument");
    if (count == sizeof...(Args)) run_grid(kernel, blocks, given, std::index_sequence_for<Args...>{});
    return count == sizeof...(Args);
}

#define EXPORT(kernel) \
    extern "C" bool run_##kernel(unsigned blocks, int count, void** given) { return run(kernel, blocks, count, given); }
