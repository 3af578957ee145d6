// Runs CUDA source on the host. A block's threads are coroutines. A shuffle waits for the 32 lanes
// of its warp, and for no others: each warp runs alone from one barrier to the next, first to last
// or last to first by turns, so a missing barrier shows as a wrong result.
#undef _FORTIFY_SOURCE  // which forbids a jump to another stack
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static
#define __launch_bounds__(...)

static struct {
    unsigned x;
} threadIdx, blockIdx;
template <typename T> T min(T a, T b) { return a < b ? a : b; }
template <typename T> T max(T a, T b) { return a > b ? a : b; }

namespace host {

constexpr int MOST_THREADS = 256, STACK = 1 << 17, MARGIN = 1 << 12;
enum State { NEW, AT_SHUFFLE, AT_BARRIER, FINISHED };
static struct Thread {
    ucontext_t start;
    jmp_buf place;
    State state;
    const void* site;
    double offered, received;
    int source;
} threads[MOST_THREADS];
static jmp_buf scheduler;
static void (*body)();
static char stacks[MOST_THREADS][STACK];
alignas(16) static unsigned char shared[(1 << 18) + MARGIN];

static void wait_at(State state, const void* site) {
    Thread& thread = threads[threadIdx.x];
    thread.state = state, thread.site = site;
    if (!_setjmp(thread.place)) _longjmp(scheduler, 1);
}

static void run_thread() {
    body();
    wait_at(FINISHED, nullptr);
}

static void resume(int number) {
    threadIdx.x = number;
    if (_setjmp(scheduler)) return;
    if (threads[number].state == NEW) setcontext(&threads[number].start);
    _longjmp(threads[number].place, 1);
}

static bool together(const Thread& a, const Thread& b) {
    return a.state == b.state && a.site == b.site;
}

// Up to the next barrier. Returns false if the lanes went separate ways.
static bool run_warp(int first) {
    Thread* lanes = threads + first;
    do {
        for (int lane = 0; lane < 32; ++lane) resume(first + lane);
        for (int lane = 0; lane < 32; ++lane) {
            if (!together(lanes[lane], lanes[0])) return false;
            lanes[lane].received = lanes[lanes[lane].source].offered;
        }
    } while (lanes[0].state == AT_SHUFFLE);
    return true;
}

static const char* run_block(int count, int shared_bytes) {
    memset(shared, 0xff, shared_bytes + MARGIN);  // NaN
    for (int t = 0; t < count; ++t) {
        getcontext(&threads[t].start);
        threads[t].start.uc_stack.ss_sp = stacks[t], threads[t].start.uc_stack.ss_size = STACK;
        makecontext(&threads[t].start, run_thread, 0);
        threads[t].state = NEW;
    }
    while (threads[0].state != FINISHED) {
        for (int t = 0; t < count; t += 32)
            if (!run_warp(blockIdx.x % 2 ? count - 32 - t : t))
                return "the lanes of a warp diverged";
        for (int t = 0; t < count; t += 32)
            if (!together(threads[t], threads[0])) return "the warps are at different barriers";
    }
    for (int i = 0; i < MARGIN; ++i)
        if (shared[shared_bytes + i] != 0xff) return "shared memory was overrun";
    return nullptr;
}

// A lane outside the warp gives the caller its own value.
static double shuffle(double value, int source, const void* site) {
    Thread& thread = threads[threadIdx.x];
    thread.offered = value, thread.source = source < 0 || source > 31 ? threadIdx.x % 32 : source;
    wait_at(AT_SHUFFLE, site);
    return thread.received;
}

template <typename Job>
const char* run(void (*kernel)(Job), int blocks, int count, int shared_bytes,
                const void* argument) {
    static Job job;
    static void (*chosen)(Job);
    memcpy(&job, argument, sizeof job);
    chosen = kernel, body = [] { chosen(job); };
    for (blockIdx.x = 0; blockIdx.x < unsigned(blocks); ++blockIdx.x)
        if (const char* fault = run_block(count, shared_bytes)) return fault;
    return nullptr;
}

}  // namespace host

#define SITE __builtin_return_address(0)
#define LANE int(threadIdx.x % 32)
void __syncthreads() { host::wait_at(host::AT_BARRIER, SITE); }
template <typename T> T __shfl_sync(unsigned, T value, int lane) {
    return host::shuffle(value, lane, SITE);
}
template <typename T> T __shfl_up_sync(unsigned, T value, int by) {
    return host::shuffle(value, LANE - by, SITE);
}
template <typename T> T __shfl_down_sync(unsigned, T value, int by) {
    return host::shuffle(value, LANE + by, SITE);
}

// Returns what went wrong, or null.
#define EXPORT(kernel)                                                   \
    extern "C" __attribute__((visibility("default"))) const char* run(   \
        int blocks, int count, int shared_bytes, const void* argument) { \
        return host::run(kernel, blocks, count, shared_bytes, argument); \
    }
