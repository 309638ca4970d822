#include "smallarea/approx/bundles.hpp"

#include "smallarea/math/simd.hpp"
#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

// A level of one row differs from its mean row by rounding alone, which is below this share.
constexpr double kRoundingShare = 1e-10;

// Calls `visit(row, block)` for each square block in the columns that start at `first`. Those
// columns must have one pattern, of whole blocks.
template <class Visitor>
void for_blocks(const SparseMatrix& matrix, Index first, Index width, Visitor visit) {
  const int* starts = matrix.outerIndexPtr() + first;
  using Block = Eigen::Map<const Matrix, 0, Eigen::OuterStride<>>;
  for (Index entry = starts[0]; entry < starts[1]; entry += width) {
    visit(Index{matrix.innerIndexPtr()[entry]}, Block(matrix.valuePtr() + entry, width, width,
                                                      Eigen::OuterStride<>(starts[1] - starts[0])));
  }
}

void read_own_block(const SparseMatrix& information, Index first, Matrix& own) {
  own.setZero();
  for_blocks(information, first, own.rows(), [&](Index row, const auto& block) {
    if (row == first) own = block;
  });
}

// Appends the values that exceed `least` to a column, from the row `first` on.
template <class Values>
void append_large(const Values& values, double least, Index first, Index column,
                  SparseMatrix& out) {
  for (Index a = 0; a < values.size(); ++a) {
    if (std::abs(values[a]) > least) out.insertBack(first + a, column) = values[a];
  }
}

// With a width known to the compiler, a bundle stays in the registers while it turns.
template <Index Width>
void rotate_narrow(const double* directions, Index count, Index from_step, Index to_step,
                   double* values) {
  vector_for(count, [=](Index i) {
    std::array<double, Width> given{};
#pragma GCC unroll 8
    for (Index from = 0; from < Width; ++from) given[from] = values[from * count + i];
#pragma GCC unroll 8
    for (Index to = 0; to < Width; ++to) {
      double sum = 0;
#pragma GCC unroll 8
      for (Index from = 0; from < Width; ++from)
        sum += directions[from * from_step + to * to_step + i] * given[from];
      values[to * count + i] = sum;
    }
  });
}

constexpr std::array kNarrowRotations{rotate_narrow<2>, rotate_narrow<3>, rotate_narrow<4>,
                                      rotate_narrow<5>};

}  // namespace

Bundles::Bundles(const SparseMatrix& information, Indices firsts, const Indices& place, Index width,
                 Index dense)
    : firsts_(std::move(firsts)),
      width_(width),
      tiles_(tiles_of(count())),
      directions_(find_directions(information)),
      information_(diagonal_of(information)),
      means_(find_means(information, place, dense)) {
  for (Index a = 0; a < width_; ++a) {
    for (Index b = 0; b <= a; ++b) {
      for (const auto& [row, column] : means_.gram_entries()) {
        entries_.emplace_back(row * width_ + a, column * width_ + b);
        if (a != b && row != column) entries_.emplace_back(row * width_ + b, column * width_ + a);
      }
    }
  }
}

Matrix Bundles::find_directions(const SparseMatrix& information) const {
  Matrix found(count(), width_ * width_);
  Matrix own(width_, width_);
  for (Index i = 0; i < count(); ++i) {
    read_own_block(information, firsts_[i], own);
    own = spectrum_of(own).vectors.rowwise().reverse();
    for (Index k = 0; k < own.size(); ++k) found(i, k) = own(k);
  }
  return found;
}

Vector Bundles::diagonal_of(const SparseMatrix& information) const {
  Vector found = Vector::Zero(count() * width_);
  Matrix own(width_, width_);
  for (Index i = 0; i < count(); ++i) {
    read_own_block(information, firsts_[i], own);
    for (Index m = 0; m < width_ - 1; ++m) {
      for (Index a = 0; a < width_; ++a) {
        for (Index b = 0; b < width_; ++b) {
          found[i + count() * m] +=
              directions_(i, a + width_ * m) * own(a, b) * directions_(i, b + width_ * m);
        }
      }
    }
  }
  return found.cwiseMax(0.0);
}

// A row's weight in the mean is the trace of its information.
DesignMatrix Bundles::find_means(const SparseMatrix& information, const Indices& place,
                                 Index dense) {
  const Index others = place.size() - count() * width_;
  SparseMatrix means(others / width_, count());
  SparseMatrix repeated(others, count() * width_);
  SparseMatrix missed(others, count() * width_);
  Matrix own(width_, width_);
  for (Index i = 0; i < count(); ++i) {
    read_own_block(information, firsts_[i], own);
    const double trace = std::max(own.trace(), 1e-300);
    bool is_exact = true;
    means.startVec(i);
    for_blocks(information, firsts_[i], width_, [&](Index row, const auto& block) {
      const double mean = block.trace() / trace;
      if (place[row] < 0) return;
      if (mean != 0) means.insertBack(place[row] / width_, i) = mean;
      is_exact = is_exact && (block - mean * own).cwiseAbs().maxCoeff() < kRoundingShare * trace;
    });
    for (Index b = 0, column = i * width_; b < width_; ++b, ++column) {
      repeated.startVec(column);
      missed.startVec(column);
      if (is_exact) continue;
      for_blocks(information, firsts_[i], width_, [&](Index row, const auto& block) {
        const double mean = block.trace() / trace;
        if (place[row] < 0) return;
        if (mean != 0) repeated.insertBack(place[row] + b, column) = mean;
        append_large(block.col(b) - mean * own.col(b), kRoundingShare * trace, place[row], column,
                     missed);
      });
    }
  }
  for (SparseMatrix* each : {&means, &repeated, &missed}) each->finalize();
  excess_ = missed * SparseMatrix(repeated.transpose());
  const SparseMatrix rows = means.transpose();
  if (dense == 0) return DesignMatrix(rows, /*with_gram=*/true);
  return {Matrix(rows.leftCols(dense)), rows.rightCols(rows.cols() - dense), /*with_gram=*/true};
}

void Bundles::rotate(Vector& values, Index from_stride, Index to_stride) const {
  if (width_ - 2 < std::ssize(kNarrowRotations)) {
    kNarrowRotations[width_ - 2](directions_.data(), count(), from_stride * count(),
                                 to_stride * count(), values.data());
    return;
  }
  Matrix turned(kTileRows, width_);
  for (const Span tile : tiles_) {
    for (Index to = 0; to < width_; ++to) {
      double* out = turned.col(to).data();
      std::fill_n(out, tile.count, 0.0);
      for (Index from = 0; from < width_; ++from) {
        vector_for(tile.count,
                   [out, value = values.data() + from * count() + tile.first,
                    cosine = &directions_(tile.first, from * from_stride + to * to_stride)](
                       Index i) { out[i] += cosine[i] * value[i]; });
      }
    }
    for (Index to = 0; to < width_; ++to)
      std::copy_n(turned.col(to).data(), tile.count, values.data() + to * count() + tile.first);
  }
}

void Bundles::multiply(const Vector& x, Vector& out) const {
  Vector own(means_.columns());
  for (Index a = 0; a < width_; ++a) {
    for (Index j = 0; j < own.size(); ++j) own[j] = x[j * width_ + a];
    for (const Span tile : tiles_)
      means_.multiply(tile, own, out.data() + a * count() + tile.first);
  }
  to_directions(out);
  out.array() *= information_.array();
}

void Bundles::add_transposed(Vector& values, Vector& out) const {
  values.array() *= information_.array();
  to_categories(values);
  Vector own(means_.columns());
  for (Index a = 0; a < width_; ++a) {
    own.setZero();
    for (const Span tile : tiles_)
      means_.add_transposed(tile, values.data() + a * count() + tile.first, own);
    for (Index j = 0; j < own.size(); ++j) out[j * width_ + a] += own[j];
  }
}

// Each pair of categories has a Gram matrix of the mean rows. A category's own is minus the sum of
// those with the others, since nothing is known of what they have in common.
void Bundles::gram(const Vector& weights, Vector& out) const {
  const std::vector<DesignMatrix::Entry>& listed = means_.gram_entries();
  std::vector<Vector> grams(width_ * width_);
  for (Index a = 0; a < width_; ++a) grams[a + width_ * a].setZero(std::ssize(listed));
  Matrix work(kTileRows, 2);
  double* between = work.col(0).data();
  for (Index a = 0; a < width_; ++a) {
    for (Index b = 0; b < a; ++b) {
      Vector& found = grams[a + width_ * b];
      found.setZero(std::ssize(listed));
      for (const Span tile : tiles_) {
        std::fill_n(between, tile.count, 0.0);
        for (Index m = 0; m < width_ - 1; ++m) {
          vector_for(tile.count, [between, weight = weights.data() + m * count() + tile.first,
                                  known = information_.data() + m * count() + tile.first,
                                  first = &directions_(tile.first, a + width_ * m),
                                  second = &directions_(tile.first, b + width_ * m)](Index i) {
            between[i] += weight[i] * known[i] * known[i] * first[i] * second[i];
          });
        }
        means_.add_gram(tile, between, work.col(1).data(), found);
      }
      grams[a + width_ * a] -= found;
      grams[b + width_ * b] -= found;
    }
  }
  double* next = out.data();
  for (Index a = 0; a < width_; ++a) {
    for (Index b = 0; b <= a; ++b) {
      const Vector& found = grams[a + width_ * b];
      for (Index k = 0; k < found.size(); ++k) {
        *next++ = found[k];
        if (a != b && listed[k].first != listed[k].second) *next++ = found[k];
      }
    }
  }
}

}  // namespace smallarea
