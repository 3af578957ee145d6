// An orthonormal basis Q = A T of the analytes of the usable spectra, in one block.

// launch.py fills this in.
struct BasisJob {
    Index spectra, rank, by_row;
    const Real* analytes;
    const bool* is_finite;  // of each spectrum
    Real* marked;           // the analytes, with NaN in the rows that are not usable
    Real* factors;          // Q, and below it T
};
static_assert(sizeof(BasisJob) == JOB_BYTES, "launch.py and basis.cu disagree");

KERNEL basis(const BasisJob job) {
    const int m = job.spectra, p = job.rank;
    const auto columns = [&](int j, int i) -> Real& { return job.factors[i * p + j]; };
    FOR_OWN(i, m) {
        const Real* row = job.analytes + i * job.by_row;
        Real total = 0;
        for (int j = 0; j < p; ++j) total += row[j];
        const bool is_usable = job.is_finite[i] && is_finite(total);
        for (int j = 0; j < p; ++j) {
            job.marked[i * p + j] = is_usable ? row[j] : not_a_number();
            columns(j, i) = is_usable ? row[j] : 0;
        }
    }
    for (int j = 0; j < p; ++j) {
        Real largest = 0;
        FOR_OWN(i, m) largest = fmax(largest, fabs(columns(j, i)));
        const Real size = power_near(over_block<Most>(largest));
        // The rows of an identity follow the work on the columns, and so become T.
        FOR_OWN(i, m + p) columns(j, i) = (i < m ? columns(j, i) : Real(i - m == j)) / size;
        orthonormalise(columns, [&](int i) { return Real(i < m); }, j, m + p);
    }
}
