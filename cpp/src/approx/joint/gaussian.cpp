// The Gaussian model of a joint likelihood, and its factor at one h.
#include "smallarea/approx/joint.hpp"
#include "smallarea/approx/shrinkage.hpp"
#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

// Under a flat prior, U may hold all that is known of a coefficient. This share of it is repeated
// in G, to keep the first two steps from being singular.
constexpr double kRepeatedShare = 1e-9;
// Above this, the prior's exponent would cancel it and lose their digits.
constexpr double kLargestSafeRise = 1e8;
constexpr double kSkewnessStep = 0.1;

Indices indices_of(const std::vector<Index>& listed) {
  return Eigen::Map<const Indices>(listed.data(), std::ssize(listed));
}

// Subtracts V K V' values from the values.
template <class Mixing>
void shrink_along(const Matrix& directions, const Mixing& mixing, Vector& values) {
  if (directions.cols() == 0) return;
  Vector dots = Vector::Zero(directions.cols());
  add_column_dots(columns_of(directions), values.data(), dots.data());
  const Vector mixed = -(mixing * dots);
  add_columns(columns_of(directions), mixed.data(), values.data());
}

}  // namespace

JointGaussian::JointGaussian(const JointModel& model, Expansion expansion)
    : model_(model),
      expansion_(std::move(expansion)),
      prior_mean_(model.prior_mean()),
      prior_entries_(model.precision_entries()),
      split_(choose_blocks()),
      rotation_(find_rotation()),
      diagonal_information_(diagonal_of(expansion_.information.sparse)),
      coupling_(coupling()),
      tiles_(tiles_of(split_.diagonal.size())) {
  plan_sparse_block();
}

JointGaussian::Split JointGaussian::choose_blocks() const {
  const SparseMatrix& information = expansion_.information.sparse;
  std::vector<bool> in_sparse_block(unknowns());
  std::fill_n(in_sparse_block.begin(), model_.coefficient_mean.size(), true);
  for (const auto& [row, column] : prior_entries_) {
    if (row != column) in_sparse_block[row] = in_sparse_block[column] = true;
  }
  // An unknown's leader is the first of its bundle if that may be rotated, and otherwise itself.
  const Index width = model_.likelihood->bundle_size();
  Indices leader = first_indices(unknowns());
  Index first = model_.coefficient_mean.size();
  for (const auto& effect : model_.effects) {
    for (Index j = first; effect->is_spherical() && j < first + effect->size(); ++j)
      leader[j] -= j % width;
    first += effect->size();
  }
  Indices order = first_indices(unknowns());
  const std::span candidates(order.data(), order.size());
  std::ranges::stable_sort(candidates, {}, [&](Index j) { return information.col(j).nonZeros(); });
  for (const Index j : candidates) {
    if (in_sparse_block[j]) continue;
    for (SparseMatrix::InnerIterator entry(information, j); entry; ++entry) {
      if (leader[entry.row()] != leader[j]) in_sparse_block[entry.row()] = true;
    }
  }
  std::vector<Index> diagonal;
  std::vector<Index> sparse_block;
  std::vector<Index> bundles;
  for (Index j = 0; j < unknowns(); ++j) {
    if (in_sparse_block[j]) {
      sparse_block.push_back(j);
    } else if (width > 1 && j == leader[j] + width - 1) {
      bundles.push_back(leader[j]);
    } else {
      diagonal.push_back(j);
    }
  }
  for (const Index j : bundles) diagonal.push_back(j + width - 1);
  Split split{indices_of(diagonal), indices_of(sparse_block), Indices(unknowns()),
              indices_of(bundles)};
  for (Index k = 0; k < split.diagonal.size(); ++k) split.place[split.diagonal[k]] = -1 - k;
  for (Index k = 0; k < split.sparse_block.size(); ++k) split.place[split.sparse_block[k]] = k;
  return split;
}

// A bundle's directions take the places of its unknowns, with the best known first.
SparseMatrix JointGaussian::find_rotation() const {
  const Index width = model_.likelihood->bundle_size();
  SparseMatrix rotation(split_.diagonal.size(), split_.diagonal.size());
  if (!is_rotated()) {
    rotation.setIdentity();
    return rotation;
  }
  std::vector<Eigen::Triplet<double, Index>> entries;
  std::vector<bool> is_alone(rotation.cols(), true);
  for (const Index first : split_.bundles) {
    const Matrix vectors =
        spectrum_of(expansion_.information.sparse.block(first, first, width, width).toDense())
            .vectors;
    for (Index b = 0; b < width; ++b) {
      const Index column = -1 - split_.place[first + b];
      is_alone[column] = false;
      for (Index a = 0; a < width; ++a)
        entries.emplace_back(-1 - split_.place[first + a], column, vectors(a, width - 1 - b));
    }
  }
  for (Index k = 0; k < rotation.cols(); ++k) {
    if (is_alone[k]) entries.emplace_back(k, k, 1);
  }
  rotation.setFromTriplets(entries.begin(), entries.end());
  return rotation;
}

Vector JointGaussian::diagonal_of(const SparseMatrix& information) const {
  Vector found = Vector::Zero(rotation_.cols());
  for (Index k = 0; k < found.size(); ++k) {
    for (SparseMatrix::InnerIterator a(rotation_, k); a; ++a) {
      for (SparseMatrix::InnerIterator b(rotation_, k); b; ++b) {
        found[k] += a.value() * b.value() *
                    information.coeff(split_.diagonal[a.row()], split_.diagonal[b.row()]);
      }
    }
  }
  return found.cwiseMax(0);
}

DesignMatrix JointGaussian::coupling() const {
  SparseMatrix coupling(split_.diagonal.size(), split_.sparse_block.size());
  for (Index k = 0; k < split_.sparse_block.size(); ++k) {
    coupling.startVec(k);
    for (SparseMatrix::InnerIterator a(expansion_.information.sparse, split_.sparse_block[k]); a;
         ++a) {
      const Index place = split_.place[a.row()];
      if (place < 0 && a.value() != 0) coupling.insertBack(-1 - place, k) = a.value();
    }
  }
  coupling.finalize();
  if (is_rotated()) coupling = SparseMatrix(rotation_.transpose()) * coupling;
  // With the coefficients apart, each effect makes one layer, in which rows come in runs.
  const Index dense = model_.coefficient_mean.size();
  if (dense > kTuning.joint.most_dense_coefficients || coupling.nonZeros() < coupling.rows())
    return DesignMatrix(coupling, /*with_gram=*/true);
  return {Matrix(coupling.leftCols(dense)), coupling.rightCols(coupling.cols() - dense),
          /*with_gram=*/true};
}

void JointGaussian::follow_effect_variances(const JointFactor& fitted) {
  const Index width = model_.likelihood->bundle_size();
  const Index informed = split_.diagonal.size() - split_.bundles.size();
  const std::vector<double> values = model_.likelihood_values(fitted.hyperparameters());
  std::vector<Eigen::Triplet<double, Index>> entries;
  for (Index member = 0; member < width; ++member) {
    Vector step = Vector::Zero(split_.diagonal.size());
    for (Index j = 0; j < informed; ++j) {
      if (split_.diagonal[j] % width == member) step[j] = kSkewnessStep;
    }
    if (step.isZero()) continue;
    const auto information_at = [&](double sign) {
      Vector x = expansion_.origin;
      x(split_.diagonal) += sign * (rotation_ * step);
      return diagonal_of(model_.likelihood->information(x, values).sparse);
    };
    const Vector above = information_at(1);
    const Vector below = information_at(-1);
    for (Index j = 0; j < informed; ++j) {
      const double divisor = std::max(kSkewnessStep * (above[j] + below[j]), 1e-300);
      for (SparseMatrix::InnerIterator a(rotation_, j); a && step[j] != 0; ++a) {
        if (a.row() < informed)
          entries.emplace_back(j, a.row(), (above[a.row()] - below[a.row()]) / divisor);
      }
    }
  }
  diagonal_skewness_.resize(rotation_.rows(), rotation_.cols());
  diagonal_skewness_.setFromTriplets(entries.begin(), entries.end());
  fitted_diagonal_sd_ = fitted.diagonal_sd_;
}

void JointGaussian::plan_sparse_block() {
  const auto& [information, root] = expansion_.information;
  Elimination::Entries entries;
  std::vector<double> values;
  for (Index k = 0; k < split_.sparse_block.size(); ++k) {
    for (SparseMatrix::InnerIterator a(information, split_.sparse_block[k]); a; ++a) {
      if (split_.place[a.row()] < k) continue;
      entries.emplace_back(split_.place[a.row()], k);
      values.push_back(a.value());
    }
  }
  for (Index j = 0; j < model_.coefficient_mean.size() && root.cols() > 0; ++j) {
    entries.emplace_back(j, j);
    values.push_back(kRepeatedShare * root.row(j).squaredNorm());
  }
  Elimination::Entries of_prior;
  for (const auto& [row, column] : prior_entries_) {
    if (split_.place[row] >= 0) of_prior.emplace_back(split_.place[row], split_.place[column]);
  }
  elimination_ =
      Elimination(split_.sparse_block.size(), {&entries, &of_prior, &coupling_.gram_entries()},
                  model_.trailing_count());

  sparse_block_information_.setZero(elimination_.pattern().nonZeros());
  const std::vector<Index> slots = elimination_.slots_of(entries);
  for (std::size_t k = 0; k < slots.size(); ++k) sparse_block_information_[slots[k]] += values[k];
  gram_slots_ = elimination_.slots_of(coupling_.gram_entries());
  const std::vector<Index> sparse_block_slots = elimination_.slots_of(of_prior);
  auto next = sparse_block_slots.begin();
  for (const auto& entry : prior_entries_) {
    const Index place = split_.place[entry.first];
    prior_slots_.push_back(place < 0 ? place : *next++);
  }
}

JointFactor::JointFactor(const JointGaussian& gaussian, const HorseshoeScales* shrinkage)
    : gaussian_(gaussian),
      shrinkage_(shrinkage),
      origin_(gaussian.expansion_.origin),
      precision_(gaussian.elimination_.pattern()),
      low_rank_(gaussian.unknowns(), gaussian.expansion_.information.root.cols()),
      gram_(gaussian.gram_slots_.size()),
      diagonal_values_(gaussian.split_.diagonal.size()),
      sparse_values_(precision_.rows()),
      tile_(kTileRows, 2) {
  cholesky_.analyzePattern(precision_);
}

double JointFactor::update(const Vector& h) {
  const JointModel& model = gaussian_.model_;
  const Expansion& expansion = gaussian_.expansion_;
  h_ = h;
  log_marginal_ = -kInfinity;
  const Parameters& of_likelihood = model.likelihood->parameters;
  log_volume_ =
      model.fill_precision(h.data() + of_likelihood.size(), log_prior_at(of_likelihood, h.data()),
                           prior_values_, shrinkage_);
  if (!std::isfinite(log_volume_)) return log_marginal_;

  const Scaling scaling = model.likelihood->scaling(expansion.origin, model.likelihood_values(h));
  scale_ = scaling.precision / expansion.scaling.precision;
  if (!factorise()) return log_marginal_;
  add_low_rank();

  const double height = expansion.height + place_origin();
  linear_ = scale_ * expansion.gradient;
  const double prior_exponent = add_prior(origin_, linear_);
  pull_back(linear_, whitened_mean_);
  const double rise = whitened_mean_.squaredNorm() / 2;
  const double log_marginal =
      log_volume_ + scaling.normaliser + scale_ * (height - expansion.scaling.normaliser) +
      (rise < kLargestSafeRise ? prior_exponent + rise : exponent_at(mean()));
  if (std::isfinite(log_marginal)) log_marginal_ = log_marginal;
  return log_marginal_;
}

double JointFactor::place_origin() {
  if (gaussian_.diagonal_skewness_.rows() == 0) return 0;
  const Expansion& expansion = gaussian_.expansion_;
  const Indices& diagonal = gaussian_.split_.diagonal;
  const double largest = kTuning.joint.largest_origin_shift;
  diagonal_values_ = (gaussian_.fitted_diagonal_sd_.cwiseAbs2() - diagonal_sd_.cwiseAbs2()) / 2;
  Vector shifts = gaussian_.diagonal_skewness_ * diagonal_values_;
  shifts = shifts.cwiseMax(-largest).cwiseMin(largest);
  if (gaussian_.is_rotated()) shifts = gaussian_.rotation_ * shifts;
  double rise = 0;
  for (Index k = 0; k < diagonal.size(); ++k) {
    origin_[diagonal[k]] = expansion.origin[diagonal[k]] + shifts[k];
    rise += expansion.gradient[diagonal[k]] * shifts[k];
  }
  return rise;
}

double JointFactor::exponent_at(const Vector& x) {
  const Expansion& expansion = gaussian_.expansion_;
  const Vector offset = x - origin_;
  return scale_ * (expansion.gradient.dot(offset) - expansion.information.square_of(offset) / 2) +
         add_prior(x, linear_);
}

bool JointFactor::factorise() {
  double* values = precision_.valuePtr();
  precision_.coeffs() = scale_ * gaussian_.sparse_block_information_;
  diagonal_sd_ = scale_ * gaussian_.diagonal_information_;
  for (std::size_t k = 0; k < prior_values_.size(); ++k) {
    const Index slot = gaussian_.prior_slots_[k];
    (slot < 0 ? diagonal_sd_[-1 - slot] : values[slot]) += prior_values_[k];
  }
  gram_.setZero();
  double* weight = tile_.col(0).data();
  for (const Span tile : gaussian_.tiles_) {
    double* sd = diagonal_sd_.data() + tile.first;
    vector_for(tile.count, [=, scale = scale_](Index i) {
      sd[i] = lane::inverse_sqrt(sd[i]);
      weight[i] = lane::square(scale * sd[i]);
    });
    log_volume_ += sum_of_logs(sd, tile.count);
    if (gaussian_.is_coupled(tile))
      gaussian_.coupling_.add_gram(tile, weight, tile_.col(1).data(), gram_);
  }
  for (Index k = 0; k < gram_.size(); ++k) values[gaussian_.gram_slots_[k]] -= gram_[k];
  cholesky_.refactor(precision_, gaussian_.model_.horseshoe.has_value());
  if (cholesky_.info() != Eigen::Success) return false;
  log_volume_ -= log_determinant(cholesky_);
  return true;
}

// With R R' = I + V' V, K = R^-T (R + I)^-1.
void JointFactor::add_low_rank() {
  const Matrix& root = gaussian_.expansion_.information.root;
  const Index rank = root.cols();
  if (rank == 0) return;
  for (Index k = 0; k < rank; ++k) solve(root.col(k).data(), low_rank_.col(k).data());
  low_rank_ *= std::sqrt(scale_);
  Matrix inner = Matrix::Identity(rank, rank);
  Columns later = columns_of(low_rank_);
  for (Index k = 0; k < rank; ++k) {
    add_column_dots(later, low_rank_.col(k).data(), &inner(k, k));
    take_columns(later, 1);
  }
  const Matrix lower = inner.llt().matrixL();
  log_volume_ -= lower.diagonal().array().log().sum();
  mixing_.setIdentity(rank, rank);
  (lower + Matrix::Identity(rank, rank))
      .eval()
      .triangularView<Eigen::Lower>()
      .solveInPlace(mixing_);
  lower.transpose().triangularView<Eigen::Upper>().solveInPlace(mixing_);
}

void JointFactor::solve(const double* values, double* out) const {
  const auto& [diagonal, sparse_block, place, bundles] = gaussian_.split_;
  for (Index k = 0; k < sparse_block.size(); ++k) sparse_values_[k] = values[sparse_block[k]];
  for (Index k = 0; k < diagonal.size(); ++k) diagonal_values_[k] = values[diagonal[k]];
  if (gaussian_.is_rotated()) diagonal_values_ = gaussian_.rotation_.transpose() * diagonal_values_;
  double* pull = tile_.col(0).data();
  for (const Span tile : gaussian_.tiles_) {
    vector_for(tile.count, [=, value = diagonal_values_.data() + tile.first,
                            sd = diagonal_sd_.data() + tile.first, out = out + tile.first,
                            scale = scale_](Index i) {
      const double whitened = sd[i] * value[i];
      out[i] = whitened;
      pull[i] = -scale * sd[i] * whitened;
    });
    if (gaussian_.is_coupled(tile)) gaussian_.coupling_.add_transposed(tile, pull, sparse_values_);
  }
  Eigen::Map<Vector> rest(out + diagonal.size(), sparse_block.size());
  for (Index k = 0; k < sparse_block.size(); ++k)
    rest[gaussian_.elimination_.place(k)] = sparse_values_[k];
  cholesky_.matrixL().solveInPlace(rest);
}

void JointFactor::pull_back(const Vector& gradient, Vector& out) const {
  out.resize(gradient.size());
  solve(gradient.data(), out.data());
  shrink_along(low_rank_, mixing_.transpose(), out);
}

void JointFactor::unwhiten(const Vector& z, Vector& x) const {
  const auto& [diagonal, sparse_block, place, bundles] = gaussian_.split_;
  whole_ = whitened_mean_ + z;
  shrink_along(low_rank_, mixing_, whole_);
  Eigen::Map<Vector> rest(whole_.data() + diagonal.size(), sparse_block.size());
  cholesky_.matrixU().solveInPlace(rest);
  x = origin_;
  for (Index k = 0; k < sparse_block.size(); ++k) {
    sparse_values_[k] = rest[gaussian_.elimination_.place(k)];
    x[sparse_block[k]] += sparse_values_[k];
  }
  double* pull = tile_.col(0).data();
  for (const Span tile : gaussian_.tiles_) {
    std::fill_n(pull, tile.count, 0.0);
    if (gaussian_.is_coupled(tile)) gaussian_.coupling_.add_product(tile, sparse_values_, pull);
    for (Index i = 0, k = tile.first; i < tile.count; ++i, ++k) {
      diagonal_values_[k] = diagonal_sd_[k] * (whole_[k] - scale_ * diagonal_sd_[k] * pull[i]);
    }
  }
  if (gaussian_.is_rotated()) diagonal_values_ = gaussian_.rotation_ * diagonal_values_;
  for (Index k = 0; k < diagonal.size(); ++k) x[diagonal[k]] += diagonal_values_[k];
}

void JointFactor::add_diagonal_changes(const Vector& change, Vector& z) const {
  for (Index k = 0; k < diagonal_sd_.size(); ++k)
    z[k] += change[gaussian_.split_.diagonal[k]] / diagonal_sd_[k];
}

Vector JointFactor::mean() const {
  Vector x;
  unwhiten(Vector::Zero(gaussian_.unknowns()), x);
  return x;
}

// With V split into the effects' rows E and the coefficients' rows C, the coefficients' precision
// is L (I + C (I + E' E)^-1 C') L', where L is their corner of the factor.
CoefficientPosterior JointFactor::coefficient_posterior(const Vector& deviates) const {
  const Vector& centre = gaussian_.model_.coefficient_mean;
  const Index count = centre.size();
  Matrix root = trailing_root(cholesky_, gaussian_.elimination_, count);
  if (const Index rank = low_rank_.cols(); rank > 0) {
    const Matrix of_effects = low_rank_.topRows(low_rank_.rows() - count);
    const Matrix inner = Matrix::Identity(rank, rank) + of_effects.transpose() * of_effects;
    Matrix added = (root * low_rank_.bottomRows(count)).transpose();
    inner.llt().matrixL().solveInPlace(added);
    root.conservativeResize(count, count + rank);
    root.rightCols(rank) = added.transpose();
  }
  Vector draw;
  unwhiten(deviates, draw);
  return {mean().head(count) - centre, draw.head(count) - centre, std::move(root)};
}

double JointFactor::add_prior(const Vector& x, Vector& gradient) const {
  whole_ = gaussian_.prior_mean_ - x;
  const double misfit = quadratic_form(gaussian_.prior_entries_, prior_values_, whole_, pull_);
  gradient += pull_;
  return -misfit / 2;
}

}  // namespace smallarea
