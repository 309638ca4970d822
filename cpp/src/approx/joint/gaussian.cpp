// The Gaussian model of a joint likelihood, and its factor at one h.
#include "smallarea/approx/joint.hpp"
#include "smallarea/approx/shrinkage.hpp"

namespace smallarea {
namespace {

// Under a flat prior, U may hold all that is known of a coefficient. This share of it is repeated
// in G, to keep the first two steps from being singular.
constexpr double kRepeatedShare = 1e-9;
// Above this, the prior's exponent would cancel it and lose their digits.
constexpr double kLargestSafeRise = 1e8;
constexpr double kSkewnessStep = 0.1;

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
      bundles_(find_bundles()),
      diagonal_information_(diagonal_of(expansion_.information.sparse)),
      coupling_(coupling()),
      tiles_(tiles_of(split_.diagonal.size())) {
  plan_sparse_block();
}

// The result has a mark for each bundle of that width.
std::vector<bool> JointGaussian::mark_sparse_block(Index width) const {
  const SparseMatrix& information = expansion_.information.sparse;
  std::vector<bool> marked(unknowns() / width);
  Index first = model_.coefficient_mean.size();
  std::fill_n(marked.begin(), first / width, true);
  for (const auto& effect : model_.effects) {
    if (width > 1 && !effect->is_spherical())
      std::fill_n(marked.begin() + first / width, effect->size() / width, true);
    first += effect->size();
  }
  for (const auto& [row, column] : prior_entries_) {
    if (row != column) marked[row / width] = marked[column / width] = true;
  }
  Indices order = first_indices(std::ssize(marked));
  const std::span candidates(order.data(), order.size());
  std::ranges::stable_sort(candidates, {},
                           [&](Index j) { return information.col(j * width).nonZeros(); });
  for (const Index j : candidates) {
    if (marked[j]) continue;
    for (SparseMatrix::InnerIterator entry(information, j * width); entry; ++entry) {
      if (entry.row() / width != j) marked[entry.row() / width] = true;
    }
  }
  return marked;
}

JointGaussian::Split JointGaussian::choose_blocks() const {
  Index width = model_.likelihood->bundle_size();
  std::vector<bool> in_sparse_block = mark_sparse_block(width);
  if (width > 1 && std::ranges::count(in_sparse_block, false) < kTuning.joint.fewest_bundles) {
    width = 1;
    in_sparse_block = mark_sparse_block(width);
  }
  const Index count = std::ranges::count(in_sparse_block, false);
  Split split{Indices(count * width), Indices(unknowns() - count * width), Indices(unknowns()),
              width};
  for (Index j = 0, diagonal = 0; j < unknowns(); ++j) {
    if (in_sparse_block[j / width]) {
      split.place[j] = j - diagonal;
      split.sparse_block[j - diagonal] = j;
    } else {
      const Index place = diagonal / width + count * (j % width);
      split.diagonal[place] = j;
      split.place[j] = -1 - place;
      ++diagonal;
    }
  }
  return split;
}

std::optional<Bundles> JointGaussian::find_bundles() const {
  const Index width = split_.width;
  if (width == 1) return std::nullopt;
  const Index dense = model_.coefficient_mean.size() / width;
  return Bundles(expansion_.information.sparse,
                 split_.diagonal.head(split_.diagonal.size() / width), split_.place, width,
                 dense > kTuning.joint.most_dense_coefficients ? 0 : dense);
}

Vector JointGaussian::diagonal_of(const SparseMatrix& information) const {
  if (bundles_) return bundles_->diagonal_of(information);
  return Vector(information.diagonal())(split_.diagonal);
}

DesignMatrix JointGaussian::coupling() const {
  if (bundles_) return DesignMatrix(SparseMatrix());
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
  // With the coefficients apart, each effect makes one layer, in which rows come in runs.
  const Index dense = model_.coefficient_mean.size();
  if (dense > kTuning.joint.most_dense_coefficients || coupling.nonZeros() < coupling.rows())
    return DesignMatrix(coupling, /*with_gram=*/true);
  return {Matrix(coupling.leftCols(dense)), coupling.rightCols(coupling.cols() - dense),
          /*with_gram=*/true};
}

void JointGaussian::follow_effect_variances(const JointFactor& fitted) {
  const Index count = split_.diagonal.size() / split_.width;
  const Index informed = bundles_ ? split_.width - 1 : 1;
  const std::vector<double> values = model_.likelihood_values(fitted.hyperparameters());
  diagonal_skewness_.resize(count * informed, informed);
  for (Index m = 0; m < informed; ++m) {
    Vector step = Vector::Zero(split_.diagonal.size());
    step.segment(m * count, count).setConstant(kSkewnessStep);
    if (bundles_) bundles_->to_categories(step);
    const auto information_at = [&](double sign) {
      Vector x = expansion_.origin;
      x(split_.diagonal) += sign * step;
      return diagonal_of(model_.likelihood->information(x, values).sparse);
    };
    const Vector above = information_at(1);
    const Vector below = information_at(-1);
    const Vector divisor = (kSkewnessStep * (above + below)).cwiseMax(1e-300);
    for (Index r = 0; r < informed; ++r) {
      diagonal_skewness_.col(r).segment(m * count, count) =
          (above - below)
              .segment(r * count, count)
              .cwiseQuotient(divisor.segment(m * count, count));
    }
  }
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
  for (Index k = 0; bundles_ && k < split_.sparse_block.size(); ++k) {
    for (SparseMatrix::InnerIterator a(bundles_->excess(), k); a; ++a) {
      entries.emplace_back(a.row(), k);
      values.push_back(a.row() == k ? -2 * a.value() : -a.value());
    }
  }
  const Elimination::Entries& of_gram =
      bundles_ ? bundles_->gram_entries() : coupling_.gram_entries();
  Elimination::Entries of_prior;
  for (const auto& [row, column] : prior_entries_) {
    if (split_.place[row] >= 0) of_prior.emplace_back(split_.place[row], split_.place[column]);
  }
  elimination_ = Elimination(split_.sparse_block.size(), {&entries, &of_prior, &of_gram},
                             model_.trailing_count());

  sparse_block_information_.setZero(elimination_.pattern().nonZeros());
  const std::vector<Index> slots = elimination_.slots_of(entries);
  for (std::size_t k = 0; k < slots.size(); ++k) sparse_block_information_[slots[k]] += values[k];
  gram_slots_ = elimination_.slots_of(of_gram);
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
      tile_(kTileRows) {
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
  const Matrix& skewness = gaussian_.diagonal_skewness_;
  if (skewness.size() == 0) return 0;
  const Index count = skewness.rows() / skewness.cols();
  Vector& shifts = diagonal_values_;
  shifts.setZero();
  for (Index first = 0; first < skewness.rows(); first += count) {
    for (Index r = 0; r < skewness.cols(); ++r) {
      vector_for(count, [shift = shifts.data() + first, slope = &skewness(first, r),
                         fitted = gaussian_.fitted_diagonal_sd_.data() + r * count,
                         sd = diagonal_sd_.data() + r * count](Index i) {
        shift[i] += slope[i] * (lane::square(fitted[i]) - lane::square(sd[i])) / 2;
      });
    }
  }
  const double largest = kTuning.joint.largest_origin_shift;
  shifts = shifts.cwiseMax(-largest).cwiseMin(largest);
  if (gaussian_.bundles_) gaussian_.bundles_->to_categories(shifts);
  const Expansion& expansion = gaussian_.expansion_;
  double rise = 0;
  for (Index k = 0; k < shifts.size(); ++k) {
    const Index j = gaussian_.split_.diagonal[k];
    origin_[j] = expansion.origin[j] + shifts[k];
    rise += expansion.gradient[j] * shifts[k];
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
  for (const Span tile : gaussian_.tiles_) {
    double* sd = diagonal_sd_.data() + tile.first;
    vector_for(tile.count,
               [=, weight = diagonal_values_.data() + tile.first, scale = scale_](Index i) {
                 sd[i] = lane::inverse_sqrt(sd[i]);
                 weight[i] = lane::square(scale * sd[i]);
               });
    log_volume_ += sum_of_logs(sd, tile.count);
  }
  // The search for the mode often moves only the other effects' parameters.
  if (gram_weights_.size() == 0 || gram_weights_ != diagonal_values_) {
    gram_weights_ = diagonal_values_;
    find_gram();
  }
  for (Index k = 0; k < gram_.size(); ++k) values[gaussian_.gram_slots_[k]] -= gram_[k];
  cholesky_.refactor(precision_, gaussian_.model_.horseshoe.has_value());
  if (cholesky_.info() != Eigen::Success) return false;
  log_volume_ -= log_determinant(cholesky_);
  return true;
}

void JointFactor::find_gram() {
  if (gaussian_.bundles_) {
    gaussian_.bundles_->gram(gram_weights_, gram_);
    return;
  }
  gram_.setZero();
  for (const Span tile : gaussian_.tiles_)
    gaussian_.coupling_.add_gram(tile, gram_weights_.data() + tile.first, tile_.data(), gram_);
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
  const auto& [diagonal, sparse_block, place, width] = gaussian_.split_;
  const std::optional<Bundles>& bundles = gaussian_.bundles_;
  for (Index k = 0; k < sparse_block.size(); ++k) sparse_values_[k] = values[sparse_block[k]];
  for (Index k = 0; k < diagonal.size(); ++k) diagonal_values_[k] = values[diagonal[k]];
  if (bundles) bundles->to_directions(diagonal_values_);
  for (const Span tile : gaussian_.tiles_) {
    double* pull = diagonal_values_.data() + tile.first;
    vector_for(tile.count, [=, sd = diagonal_sd_.data() + tile.first, out = out + tile.first,
                            scale = scale_](Index i) {
      const double whitened = sd[i] * pull[i];
      out[i] = whitened;
      pull[i] = -scale * sd[i] * whitened;
    });
    if (!bundles) gaussian_.coupling_.add_transposed(tile, pull, sparse_values_);
  }
  if (bundles) bundles->add_transposed(diagonal_values_, sparse_values_);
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
  const auto& [diagonal, sparse_block, place, width] = gaussian_.split_;
  whole_ = whitened_mean_ + z;
  shrink_along(low_rank_, mixing_, whole_);
  Eigen::Map<Vector> rest(whole_.data() + diagonal.size(), sparse_block.size());
  cholesky_.matrixU().solveInPlace(rest);
  x = origin_;
  for (Index k = 0; k < sparse_block.size(); ++k) {
    sparse_values_[k] = rest[gaussian_.elimination_.place(k)];
    x[sparse_block[k]] += sparse_values_[k];
  }
  const std::optional<Bundles>& bundles = gaussian_.bundles_;
  if (bundles) bundles->multiply(sparse_values_, diagonal_values_);
  for (const Span tile : gaussian_.tiles_) {
    double* pull = diagonal_values_.data() + tile.first;
    if (!bundles) gaussian_.coupling_.multiply(tile, sparse_values_, pull);
    vector_for(tile.count, [=, sd = diagonal_sd_.data() + tile.first,
                            whole = whole_.data() + tile.first, scale = scale_](Index i) {
      pull[i] = sd[i] * (whole[i] - scale * sd[i] * pull[i]);
    });
  }
  if (bundles) bundles->to_categories(diagonal_values_);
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
