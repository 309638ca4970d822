// The small Gaussian model of each group, in batches that vector code can take.
#include "smallarea/approx/multivariate.hpp"

namespace smallarea {
namespace {

// A batch holds one number for each of its groups.
using Batch [[gnu::vector_size(8 * kGroupsAtOnce)]] = double;

// These are numbers `stride` batches apart, or a column-major square of them.
struct Batches {
  Batch* data;
  Index stride;

  Batch& operator[](Index k) const { return data[k * stride]; }
  Batch& operator()(Index row, Index column) const { return data[row + column * stride]; }
};

Batch* batches_at(const double* data) {
  return reinterpret_cast<Batch*>(const_cast<double*>(data));
}

Batches rows_from(const Matrix& by_group, Index batch) {
  return {batches_at(by_group.data()) + batch, by_group.rows() / kGroupsAtOnce};
}

struct GivenBatch {
  GivenBatch(const double* data, Index n)
      : overlap{batches_at(data), n},
        precision{overlap.data + n * n, n},
        linear{precision.data + n * n, 1} {}
  Batches overlap, precision, linear;
};

struct SavedBatch {
  SavedBatch(const double* data, Index n)
      : weighted{batches_at(data), n},
        factor{weighted.data + n * n, n},
        residual{factor.data + n * n, 1},
        mean{residual.data + n, 1} {}
  Batches weighted;  // H B
  Batches factor;    // U, with its diagonal inverted
  Batches residual;  // b - H c
  Batches mean;      // U^-1 B' (b - H c)
};

// Leaves B in `loading`.
void factorise_batch(Index n, const double* root, const GivenBatch& given, const SavedBatch& saved,
                     Batches loading, Batch& sum) {
  for (Index j = 0; j < n; ++j) {
    for (Index k = j; k < n; ++k) loading(k, j) = root[k + j * n] * given.overlap(k, j);
    for (Index i = 0; i < n; ++i) {
      Batch product{};
      for (Index k = j; k < n; ++k) product += given.precision(k, i) * loading(k, j);
      saved.weighted(i, j) = product;
    }
  }
  for (Index j = 0; j < n; ++j) {
    for (Index i = j; i < n; ++i) {
      Batch entry{};
      for (Index k = i; k < n; ++k) entry += loading(k, i) * saved.weighted(k, j);
      for (Index k = 0; k < j; ++k) entry -= saved.factor(i, k) * saved.factor(j, k);
      if (i > j) {
        saved.factor(i, j) = entry * saved.factor(j, j);
        continue;
      }
      auto* pivot = reinterpret_cast<double*>(&saved.factor(j, j));
      auto* logs = reinterpret_cast<double*>(&sum);
      saved.factor(j, j) = entry + 1;
#pragma omp simd
      for (Index k = 0; k < kGroupsAtOnce; ++k) {
        logs[k] -= lane::log(pivot[k]) / 2;
        pivot[k] = lane::inverse_sqrt(pivot[k]);
      }
    }
  }
}

// Multiplies the values by U^-1.
void solve_forwards(Index n, Batches factor, Batches values) {
  for (Index j = 0; j < n; ++j) {
    for (Index k = 0; k < j; ++k) values[j] -= factor(j, k) * values[k];
    values[j] *= factor(j, j);
  }
}

// Multiplies the values by U^-T.
void solve_backwards(Index n, Batches factor, Batches values) {
  for (Index j = n; j-- > 0;) {
    for (Index i = j + 1; i < n; ++i) values[j] -= factor(i, j) * values[i];
    values[j] *= factor(j, j);
  }
}

void condition_batch(Index n, const GivenBatch& given, const SavedBatch& saved, Batches loading,
                     Batches centre) {
  for (Index j = n; j-- > 0;) {
    saved.residual[j] = given.linear[j];
    for (Index k = 0; k < n; ++k) saved.residual[j] -= given.precision(k, j) * centre[k];
    saved.mean[j] = Batch{};
    for (Index k = j; k < n; ++k) saved.mean[j] += loading(k, j) * saved.residual[k];
  }
  solve_forwards(n, saved.factor, saved.mean);
}

// Turns a gradient in U into the symmetric S for which the gradient in B is H B S.
void undo_factorisation(Index n, Batches factor, Batches gradient) {
  for (Index j = n; j-- > 0;) {
    for (Index i = n - 1; i >= j; --i) {
      const Batch slope = gradient(i, j) * factor(j, j);
      if (i > j) gradient(j, j) -= slope * factor(i, j);
      for (Index k = 0; k < j; ++k) {
        gradient(i, k) -= slope * factor(j, k);
        if (i > j) gradient(j, k) -= slope * factor(i, k);
      }
      gradient(i, j) = gradient(j, i) = slope;
    }
  }
}

// Uses the gradients in B'HB and in B'(b - Hc) to write that in c, and to add that in the root.
void undo_loading(Index n, const GivenBatch& given, const SavedBatch& saved, Batches in_square,
                  Batches in_linear, Batches in_centre, Batches in_root) {
  for (Index k = 0; k < n; ++k) {
    in_centre[k] = Batch{};
    for (Index j = 0; j < n; ++j) in_centre[k] -= saved.weighted(k, j) * in_linear[j];
    for (Index j = 0; j <= k; ++j) {
      Batch in_loading = saved.residual[k] * in_linear[j];
      for (Index i = 0; i < n; ++i) in_loading += saved.weighted(k, i) * in_square(i, j);
      in_root(k, j) += in_loading * given.overlap(k, j);
    }
  }
}

}  // namespace

Conditioning::Conditioning(Index groups, Index size)
    : size_(size),
      given_(Matrix::Zero(kGroupsAtOnce * size * (2 * size + 1),
                          padded_groups(groups) / kGroupsAtOnce)) {}

void Conditioning::set(Index group, const Matrix& overlap, const Matrix& precision,
                       const Vector& linear) {
  double* out = &given_(group % kGroupsAtOnce, group / kGroupsAtOnce);
  const Index square = size_ * size_;
  for (Index k = 0; k < square; ++k) {
    out[kGroupsAtOnce * k] = overlap(k);
    out[kGroupsAtOnce * (square + k)] = precision(k);
  }
  for (Index k = 0; k < size_; ++k) out[kGroupsAtOnce * (2 * square + k)] = linear[k];
}

double Conditioning::place(const Matrix& root, Pass& pass, bool inverse) const {
  const Index n = size_;
  pass.saved.resize(2 * kGroupsAtOnce * n * (n + 1), given_.cols());
  Vector scratch = Vector::Zero(kGroupsAtOnce * (n * n + 1));
  dispatch([&] {
    Batch& sum = *batches_at(scratch.data());
    const Batches loading{&sum + 1, n};
    for (Index batch = 0; batch < given_.cols(); ++batch) {
      const GivenBatch given(given_.data() + batch * given_.rows(), n);
      const SavedBatch saved(pass.saved.data() + batch * pass.saved.rows(), n);
      const Batches centre = rows_from(pass.centre, batch);
      const Batches standard = rows_from(pass.standard, batch);
      const Batches value = rows_from(pass.value, batch);
      factorise_batch(n, root.data(), given, saved, loading, sum);
      condition_batch(n, given, saved, loading, centre);
      for (Index j = 0; j < n && inverse; ++j) {
        standard[j] = value[j] / saved.factor(j, j) - saved.mean[j];
        for (Index i = j + 1; i < n; ++i) standard[j] += saved.factor(i, j) * value[i];
      }
      if (inverse) continue;
      for (Index j = 0; j < n; ++j) value[j] = saved.mean[j] + standard[j];
      solve_backwards(n, saved.factor, value);
      for (Index j = 0; j < n; ++j) sum += (standard[j] * standard[j] - value[j] * value[j]) / 2;
    }
  });
  return scratch.head(kGroupsAtOnce).sum();
}

void Conditioning::pull_back(const Pass& pass, Matrix& gradient, Matrix& centre_gradient,
                             Matrix& root_gradient) const {
  const Index n = size_;
  Vector scratch = Vector::Zero(kGroupsAtOnce * n * (2 * n + 1));
  dispatch([&] {
    const Batches in_root{batches_at(scratch.data()), n};
    const Batches in_factor{in_root.data + n * n, n};
    const Batches in_linear{in_factor.data + n * n, 1};
    for (Index batch = 0; batch < given_.cols(); ++batch) {
      const GivenBatch given(given_.data() + batch * given_.rows(), n);
      const SavedBatch saved(pass.saved.data() + batch * pass.saved.rows(), n);
      const Batches standard = rows_from(pass.standard, batch);
      const Batches value = rows_from(pass.value, batch);
      const Batches slope = rows_from(gradient, batch);
      const Batches in_centre = rows_from(centre_gradient, batch);
      for (Index j = 0; j < n; ++j) slope[j] -= value[j];
      solve_forwards(n, saved.factor, slope);
      for (Index j = 0; j < n; ++j) in_linear[j] = slope[j];
      solve_backwards(n, saved.factor, in_linear);
      for (Index j = 0; j < n; ++j) {
        for (Index i = j; i < n; ++i)
          in_factor(i, j) = -value[i] * slope[j] - in_linear[i] * saved.mean[j];
        in_factor(j, j) -= saved.factor(j, j);
        slope[j] += standard[j];
      }
      undo_factorisation(n, saved.factor, in_factor);
      undo_loading(n, given, saved, in_factor, in_linear, in_centre, in_root);
    }
  });
  for (Index k = 0; k < n * n; ++k)
    root_gradient(k) += scratch.segment(kGroupsAtOnce * k, kGroupsAtOnce).sum();
}

}  // namespace smallarea
