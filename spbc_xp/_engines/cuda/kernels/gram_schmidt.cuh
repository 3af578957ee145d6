// Makes a vector orthonormal to those before it, or zero if it depends on them, and says which.
// `vectors(number, i)` is an entry. Each thread touches only its own.
template <typename Vectors, typename Weights>
DEVICE bool orthonormalise(Vectors vectors, Weights weights, int number, int length) {
    const auto product_with = [&](int other) {
        Real sum = 0;
        FOR_OWN(i, length) sum += weights(i) * vectors(number, i) * vectors(other, i);
        return over_block<Add>(sum);
    };
    const Real before = product_with(number);
    for (int step = 0; step < ROUNDS * number; ++step) {
        const int other = step % number;
        const Real share = product_with(other);
        FOR_OWN(i, length) vectors(number, i) -= share * vectors(other, i);
    }
    const Real after = number ? product_with(number) : before, norm = sqrt(after);
    const bool is_new = is_independent(before, after);
    FOR_OWN(i, length) vectors(number, i) = is_new ? vectors(number, i) / norm : 0;
    return is_new;
}
