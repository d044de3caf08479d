// The terms of the local variance. `_prediction/local_scale.py` is the twin, and explains them.
#include "vectors.h"

// Each point has `size` anchors in `near`. `out` is points x outputs x (1 + kinds), for that many `counts`.
EXPORT void local_terms(Index start, Index stop, const double* points, Index columns, const Index* near, Index size,
                        const double* anchors, const double* squares, Index outputs, const double* reaches,
                        const Index* counts, Index kinds, const double* floor, double* out) {
    std::vector<double> distances(size), weights(size);
    for (Index row = start; row < stop; ++row) {
        const Index* own = near + row * size;
        for (Index i = 0; i < size; ++i) {
            Vec total{};
            for (Index at = 0; at < columns; at += LANES) {
                const Vec offset = load(anchors + own[i] * columns + at, columns - at) -
                                   load(points + row * columns + at, columns - at);
                total += offset * offset;
            }
            distances[i] = sum(total);
        }
        double presence = 0;
        for (Index kind = 0; kind < kinds; ++kind) {
            const double edge = distances[counts[kind]] * (1 + 1e-6) + 1e-300;
            double total = 0;
            for (Index i = 0; i < size; ++i) total += weights[i] = std::max(0.0, 1 - distances[i] / edge);
            for (Index i = 0; kind == 0 && i < size; ++i)
                if (weights[i] > 0) {
                    const double excess = std::min(4.0, distances[i] / reaches[own[i]]);
                    presence += weights[i] / total * std::exp(-excess * excess * excess * excess);
                }
            for (Index output = 0; output < outputs; ++output) {
                double average = 0, *terms = out + (row * outputs + output) * (1 + kinds);
                for (Index i = 0; i < size; ++i) average += weights[i] * squares[own[i] * outputs + output];
                terms[0] = presence, terms[1 + kind] = presence * std::log(average / total + *floor);
            }
        }
    }
}
