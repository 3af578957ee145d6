// SNIP. It works on the span with a margin at each end, which takes two rows.

// Less the first value, since an offset would cost digits. Lines through the last `margin`
// channels at each end fill the margins.
DEVICE void extend(const Windows& windows, int margin, Real* padded) {
    const int length = windows.length;
    const Real level = windows.y[0];
    FOR_OWN(i, length) padded[margin + i] = windows.y[i] - level;
    for (int direction = 1; direction >= -1; direction -= 2) {
        const int end = direction > 0 ? 0 : length - 1;
        struct {
            Real total, moment;
        } sums = {};
        FOR_OWN(depth, margin) {
            const Real value = windows.y[end + direction * depth] - level;
            sums.total += value, sums.moment += depth * value;
        }
        sums = over_block<Add>(sums);
        FOR_OWN(beyond, margin) {
            const int inward = -1 - beyond;
            padded[margin + end + direction * inward] =
                extrapolated(sums.total, sums.moment, margin, inward);
        }
    }
    __syncthreads();
}

// The highest of the estimates of y[0] from its neighbours.
DEVICE Real estimate(const Real* y, int reach, int most_pairs) {
    Real highest = 0;
    FOR_EACH(row, MOST_PAIRS) {
        if (row >= most_pairs) continue;
        Real sum = 0;
        FOR_EACH(pair, row + 1) {
            const int away = distance(reach, pair + 1, row + 1);
            sum += (y[-away] + y[away]) * stencil(row * MOST_PAIRS + pair);
        }
        highest = row ? fmax(highest, sum) : sum;
    }
    return highest;
}

DEVICE Real moving_average(const Real* y, int length, int i, int half_window) {
    Real sum = 0;
    for (int k = i - half_window; k <= i + half_window; ++k)
        sum += y[k >= 0 && k < length ? k : reflected(k, length)];
    return sum / (2 * half_window + 1);
}

KERNEL snip(const PieceJob job) {
    fit_each_spectrum(job, [](const Piece& piece) {
        const Task task = piece.job.task;
        const Windows windows(piece);
        const int widest = min(windows.half_window(), (windows.length - 1) / 2);
        const int length = windows.length + 2 * widest, smoothing = task.smoothing;
        const int pairs = int(task.filter_order) / 2;
        const Real slack = smoothing ? tie(windows.magnitude) : 0;
        Real *y = piece.scratch(FIRST), *next = piece.scratch(THIRD);
        extend(windows, widest, y);
        for (int done = 0; done < widest; ++done) {
            const int reach = task.is_decreasing ? widest - done : done + 1;
            FOR_OWN(i, length) {
                Real value = y[i];
                if (i >= reach && i < length - reach) {
                    const Real other = smoothing ? moving_average(y, length, i, smoothing) : value;
                    value = clipped(value, estimate(y + i, reach, pairs), other, slack);
                }
                next[i] = value;
            }
            __syncthreads();
            Real* const used = y;
            y = next, next = used;
        }
        FOR_OWN(i, piece.n) piece.put(i, windows.y[0] + y[widest + windows.nearest(i)]);
        return Status{1, true};
    });
}
