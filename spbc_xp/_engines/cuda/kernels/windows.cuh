// What SNIP and the opening share. They work on the span alone, and a function that writes a row
// ends with a barrier.

enum { BRIDGED, FIRST, SECOND, THIRD, SPARE };

struct Windows {
    const Piece& piece;
    const int length;
    const Real* y;
    Real magnitude;

    DEVICE Windows(const Piece& piece)
        : piece(piece), length(piece.span.length()), y(piece.scratch(BRIDGED) + piece.span.first) {
        piece.bridge_into(piece.scratch(BRIDGED));
        Real largest = 0;
        FOR_OWN(i, length) largest = fmax(largest, fabs(y[i]));
        magnitude = over_block<Most>(largest);
    }

    // Over a window around each channel. Each step triples it.
    template <typename Pick>
    DEVICE void extremes(const Real* from, Real* to, int half_window) const {
        const Pick pick = {};
        int steps = 0;
        for (int covered = 0; covered < half_window; covered = 3 * covered + 1) ++steps;
        for (int covered = 0; steps > 0; --steps) {
            const int away = min(2 * covered + 1, half_window - covered);
            Real* into = steps % 2 ? to : piece.scratch(SPARE);
            FOR_OWN(i, length) {
                const Real left = from[max(i - away, 0)], right = from[min(i + away, length - 1)];
                into[i] = pick(from[i], pick(left, right));
            }
            __syncthreads();
            from = into, covered += away;
        }
    }

    // That of the task, or else the one beyond which the opening stops changing.
    DEVICE int half_window() const {
        if (piece.job.task.half_window) return fmin(piece.job.task.half_window, double(length));
        Real *eroded = piece.scratch(FIRST), *opened = piece.scratch(SECOND);
        Real* spare = piece.scratch(THIRD);
        const Real unit = magnitude > 0 ? magnitude : 1;
        extremes<Least>(y, eroded, 1);
        extremes<Most>(eroded, opened, 1);
        int tried = 1, calm = 0;
        while (calm < CALM_WINDOWS && tried + 1 < (length - 1) / 2) {
            Real *const narrower = eroded, *const before = opened;
            extremes<Least>(narrower, eroded = spare, 1);
            extremes<Most>(eroded, opened = narrower, ++tried);
            struct {
                Real change, size;
            } sums = {};
            FOR_OWN(i, length) {
                const Real change = (opened[i] - before[i]) / unit, size = before[i] / unit;
                sums.change += change * change, sums.size += size * size;
            }
            sums = over_block<Add>(sums);
            calm = is_calm(sums.change, sums.size) ? calm + 1 : 0;
            spare = before;
        }
        return calm == CALM_WINDOWS ? tried - calm : tried;
    }

    // Where in the span a channel of the piece finds its baseline.
    DEVICE int nearest(int i) const { return piece.span.nearest(i) - piece.span.first; }
};
