// Farthest point sampling in few dimensions. Rows lie in the cells of a grid, and a pick skips every cell whose box
// is farther from it than the cell's farthest row is from the earlier picks.
#include "vectors.h"

// `sorted` gets the points by columns, `stride` apart, cell after cell. Each cell is padded with copies of its last
// row. `cells` gets the low corners and then the high ones, by columns. Returns the number of cells that hold rows.
EXPORT Index farthest_grid(const double* points, Index rows, Index columns, Index side, Index cell_count, Index stride,
                           double* sorted, int* order, Index* starts, double* cells) {
    std::vector<double> low(points, points + columns), scale(low);
    for (Index row = 0; row < rows; row += 1 + rows / 4096)
        for (Index c = 0; c < columns; ++c) {
            low[c] = std::min(low[c], points[row * columns + c]);
            scale[c] = std::max(scale[c], points[row * columns + c]);
        }
    for (Index c = 0; c < columns; ++c) scale[c] = side / std::max(scale[c] - low[c], 1e-300);
    std::vector<int> homes(rows);
    std::vector<Index> next(cell_count);
    for (Index row = 0; row < rows; ++row) {
        Index cell = 0;
        for (Index c = 0; c < columns; ++c)
            cell = cell * side + Index(std::min(side - 1.0, std::max(0.0, (points[row * columns + c] - low[c]) * scale[c])));
        ++next[homes[row] = int(cell)];
    }
    Index used = 0;
    std::vector<Index> ends;
    starts[0] = 0;
    for (Index cell = 0; cell < cell_count; ++cell)
        if (const Index size = next[cell]) {
            next[cell] = starts[used], ends.push_back(starts[used] + size);
            starts[used + 1] = starts[used] + padded(size), ++used;
        }
    for (Index row = 0; row < rows; ++row) order[next[homes[row]]++] = int(row);
    for (Index cell = 0; cell < used; ++cell) {
        std::fill(order + ends[cell], order + starts[cell + 1], order[ends[cell] - 1]);
        for (Index c = 0; c < columns; ++c) {
            double lowest = INFINITY, highest = -INFINITY;
            for (Index at = starts[cell]; at < starts[cell + 1]; ++at) {
                const double value = sorted[c * stride + at] = points[order[at] * columns + c];
                lowest = std::min(lowest, value), highest = std::max(highest, value);
            }
            cells[c * padded(cell_count) + cell] = lowest, cells[(columns + c) * padded(cell_count) + cell] = highest;
        }
    }
    return used;
}

// Makes the picks from `start` to `stop`; ties go to the lowest row. `gaps` holds each row's squared distance, or -1
// once it is picked, and `widest` each cell's largest. Both start at infinity.
EXPORT void farthest_picks(Index start, Index stop, const double* points, Index columns, Index cell_count, Index used,
                           Index stride, const double* sorted, const int* order, const Index* starts,
                           const double* cells, double* gaps, double* widest, Index* picks) {
    for (Index turn = start; turn < stop; ++turn) {
        const Index last = picks[turn - 1];
        const double* point = points + last * columns;
        Vec overall = all(-1);
        for (Index first = 0; first < used; first += LANES) {
            Vec reach{};
            for (Index c = 0; c < columns; ++c) {
                const double* low = cells + c * padded(cell_count) + first;
                const Vec gap = most(most(load(low) - point[c], point[c] - load(low + columns * padded(cell_count))), Vec{});
                reach += gap * gap;
            }
            const unsigned real = below(counting(first), all(used));
            for (unsigned hits = real & ~below(load(widest + first), reach); hits; hits &= hits - 1) {
                const Index cell = first + __builtin_ctz(hits);
                Vec largest = all(-1);
                for (Index at = starts[cell]; at < starts[cell + 1]; at += LANES) {
                    Vec squared{};
                    for (Index c = 0; c < columns; ++c) {
                        const Vec offset = load(sorted + c * stride + at) - point[c];
                        squared += offset * offset;
                    }
                    store(gaps + at, least(load(gaps + at), squared));
                    for (unsigned same = below(squared, all(1e-300)); same; same &= same - 1)
                        if (order[at + __builtin_ctz(same)] == last) gaps[at + __builtin_ctz(same)] = -1;
                    largest = most(largest, load(gaps + at));
                }
                widest[cell] = -1;
                for (int lane = 0; lane < LANES; ++lane) widest[cell] = std::max(widest[cell], largest[lane]);
            }
            overall = most(overall, where((Bits)(counting(first) < all(used)), load(widest + first), all(-1)));
        }
        double gap = -1;
        for (int lane = 0; lane < LANES; ++lane) gap = std::max(gap, overall[lane]);
        Index pick = INT64_MAX;
        for (Index cell = 0; cell < used; ++cell)
            if (widest[cell] == gap)
                pick = std::min<Index>(pick, order[std::find(gaps + starts[cell], gaps + starts[cell + 1], gap) - gaps]);
        picks[turn] = pick;
    }
}
