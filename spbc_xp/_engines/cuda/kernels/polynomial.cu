// Fit, cut the spectrum off above the fit, and fit again.

// Each thread touches only its own channels of these.
enum { ORIGINAL, WEIGHTS, CUT, FIT, SPARE, BASIS };

struct Fitter {
    const Piece& piece;
    const int terms;
    Real* weights;  // negative where a channel takes no part

    DEVICE Real weight(int i) const { return weights[i] < 0 ? 0 : weights[i]; }

    // Returns whether all polynomials are independent.
    DEVICE bool make_basis() const {
        const int n = piece.n;
        const auto basis = [&](int degree, int i) -> Real& {
            return piece.scratch(BASIS + degree)[i];
        };
        Real* t = piece.scratch(SPARE);
        FOR_OWN(i, n) t[i] = centred(piece.place(i), piece.place(0), piece.place(n - 1));
        for (int degree = 0; degree < terms; ++degree) {
            FOR_OWN(i, n) basis(degree, i) = degree ? t[i] * basis(degree - 1, i) : 1;
            if (!orthonormalise(basis, [&](int i) { return weight(i); }, degree, n)) return false;
        }
        return true;
    }

    DEVICE void project(const Real* y, Real* z) const {
        for (int degree = 0; degree < terms; ++degree) {
            const Real* unit = piece.scratch(BASIS + degree);
            Real sum = 0;
            FOR_OWN(i, piece.n) sum += weight(i) * y[i] * unit[i];
            sum = over_block<Add>(sum);
            FOR_OWN(i, piece.n) z[i] = sum * unit[i] + (degree ? z[i] : 0);
        }
    }

    template <typename Term> DEVICE Real mean(Term term) const {
        Real sum = 0;
        FOR_OWN(i, piece.n) sum += weights[i] < 0 ? 0 : term(i);
        return over_block<Add>(sum) / piece.count;
    }
    template <typename Term> DEVICE Real rms(Term term) const {
        return sqrt(mean([&](int i) { return term(i) * term(i); }));
    }
    DEVICE Real deviation(const Real* y, const Real* z) const {
        const Real level = mean([&](int i) { return y[i] - z[i]; });
        return rms([&](int i) { return y[i] - z[i] - level; });
    }
};

DEVICE Scaling load_scaled(const Piece& piece, Real* y, Real* weights) {
    Real lowest = not_a_number(), highest = lowest;
    FOR_OWN(i, piece.n) {
        const bool is_included = piece.includes(i);
        weights[i] = !is_included ? -1 : piece.weights ? piece.weights[i] : 1;
        y[i] = piece.value(i);
        if (is_included) lowest = fmin(lowest, y[i]), highest = fmax(highest, y[i]);
    }
    const Scaling units = scaling(over_block<Least>(lowest), over_block<Most>(highest));
    FOR_OWN(i, piece.n) y[i] = weights[i] < 0 ? 0 : scaled(y[i], units);
    return units;
}

DEVICE Status fit_polynomial(const Piece& piece) {
    const Task task = piece.job.task;
    const int n = piece.n;
    Real *original = piece.scratch(ORIGINAL), *y = piece.scratch(CUT), *z = piece.scratch(FIT);
    const Fitter fitter = {piece, int(task.order) + 1, piece.scratch(WEIGHTS)};
    const Scaling units = load_scaled(piece, original, fitter.weights);
    if (!fitter.make_basis()) return {};
    fitter.project(original, z);
    Real spread = fitter.deviation(original, z);
    if (!is_finite(spread)) return {};

    if (task.masks_peaks && task.max_iter) {
        FOR_OWN(i, n) {
            const Real weight = fitter.weights[i];
            y[i] = weight > 0 && is_peak(original[i], z[i], spread) ? 0 : weight;
        }
        // If too few channels would be left, the peaks stay in.
        if (Fitter{piece, fitter.terms, y}.make_basis())
            FOR_OWN(i, n) fitter.weights[i] = y[i];
        else
            fitter.make_basis();
    }

    Status status = {1, task.max_iter == 0};
    for (Real* next = piece.scratch(SPARE); status.passes <= task.max_iter && !status.converged;) {
        const Real* source = task.uses_original || status.passes == 1 ? original : y;
        FOR_OWN(i, n) y[i] = cut_off(source[i], z[i], Real(task.num_std) * spread);
        fitter.project(y, next);
        Real change, size;
        if (task.watches_deviation) {
            size = fitter.deviation(y, next);
            change = fabs(size - spread), spread = size;
        } else {
            change = fitter.rms([&](int i) { return next[i] - z[i]; });
            size = fitter.rms([&](int i) { return z[i] + units.offset * units.factor; });
        }
        status = {status.passes + 1, is_settled(change, size, task.tol) != 0};
        Real* const used = z;
        z = next, next = used;
    }
    FOR_OWN(i, n) piece.put(i, restored(z[i], units));
    return status;
}

KERNEL polynomial(const PieceJob job) {
    fit_each_spectrum(job, [](const Piece& piece) { return fit_polynomial(piece); });
}
