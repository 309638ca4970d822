#include "smallarea/math/spectrum.hpp"
#include "smallarea/model/categories.hpp"
#include "smallarea/predict/areas.hpp"

namespace smallarea {
namespace {

// A tile serves this many draws while it is in the cache.
constexpr Index kDrawsAtOnce = 16;
// This many nodes give a logistic mean to within 1e-4, up to an sd of 3.
constexpr Index kAreaEffectNodes = 31;
// The chains use the streams below this.
constexpr std::uint64_t kFirstFreshStream = std::uint64_t{1} << 32;

}  // namespace

// The mean of a softmax whose predictors have independent normal errors, to within 1e-4.
//
// A category is chosen if it has the largest sum of its predictor, its error and a Gumbel variable.
// Its chance is then a single integral over that largest sum, however many categories there are.
class AveragedSoftmax {  // NOLINT(misc-use-internal-linkage): `Population::Draw` holds one
 public:
  explicit AveragedSoftmax(double sd) : step_(0.6 * std::sqrt(1 + sd * sd / 2)) {
    const double lowest = -4 - 5 * sd;
    nodes_ = std::lround((18 + 10 * sd) / step_);
    const Index size = (nodes_ + 1 + std::lround(kFarthest / step_)) * kPhases;
    below_.setZero(size);
    density_.setZero(size);
    const double spacing = std::max(0.7 / std::max(1.0, 1.2 * sd), kFinestSpacing);
    const Index reach = std::lround((5 + std::min(sd, 3.0)) / spacing);
    const Vector places = Vector::LinSpaced(size, 0, static_cast<double>(size - 1)) / kPhases;
    for (Index node = -reach; node <= reach; ++node) {
      const double error = spacing * static_cast<double>(node);
      vector_for(size, [=, step = step_, weight = std::exp(-error * error / 2) * spacing,
                        place = places.data(), below = below_.data(),
                        density = density_.data()](Index i) {
        const double rate = lane::exp(lane::at_most(sd * error - lowest - step * place[i], 5.0));
        const double chance = weight * lane::exp(-rate);
        below[i] += chance;
        density[i] += chance * rate;
      });
    }
    // The density becomes its ratio to the distribution function, which becomes one at its end.
    density_.array() /= below_.array();
    below_ /= below_[size - 1];
  }

  void find(Index rows, const Matrix& predictors, Matrix& shares) const {
    Vector all_below(nodes_);
    for (Index i = 0; i < rows; ++i) {
      const double largest = predictors.row(i).maxCoeff();
      const auto at_nodes = [&](const Vector& table, Index k) {
        const double place = std::min(kFarthest, largest - predictors(i, k)) / step_ * kPhases;
        const auto first = static_cast<Index>(place);
        const double part = place - static_cast<double>(first);
        return (1 - part) * table(Eigen::seqN(first, nodes_, kPhases)) +
               part * table(Eigen::seqN(first + 1, nodes_, kPhases));
      };
      all_below.setOnes();
      for (Index k = 0; k < shares.cols(); ++k) all_below.array() *= at_nodes(below_, k).array();
      for (Index k = 0; k < shares.cols(); ++k) shares(i, k) = all_below.dot(at_nodes(density_, k));
      shares.row(i) /= shares.row(i).sum();
    }
  }

 private:
  static constexpr Index kPhases = 32;     // the tables have this many points to a step
  static constexpr double kFarthest = 40;  // a predictor counts as at most this far from the best
  static constexpr double kFinestSpacing = 0.02;

  double step_;
  Index nodes_;
  Vector below_;
  Vector density_;
};

// Finds the means of one draw, a tile at a time.
class Population::Draw {
 public:
  Draw(const Population& population, const DrawsView& latent, Index draw,
       const UnseenEffects& unseen, const RowChanges& changes, const QuadratureRule& rule)
      : population_(population),
        changes_(changes),
        rule_(rule),
        draw_(draw),
        unknowns_(population.predictors()),
        sums_(Matrix::Zero(population.groups_, population.outcomes_)) {
    const double* row = latent.data + draw * latent.quantities;
    Matrix all(population.predictors(), population.design_->columns());
    double* fresh = std::copy_n(row, all.size() - all.rows() * unseen.fresh, all.data());
    if (unseen.fresh > 0) {
      Random(unseen.seed, kFirstFreshStream + unseen.first_draw + draw)
          .fill_normal(fresh, all.rows() * unseen.fresh);
    }
    for (Index k = 0; k < all.rows(); ++k) {
      unknowns_[k] = all.row(k);
      unknowns_[k].tail(unseen.fresh) *= row[unseen.fresh_sd + k % unseen.fresh_sds];
    }
    if (unseen.averaged_sd >= 0) sd_ = row[unseen.averaged_sd];
    require(std::isfinite(sd_) && sd_ >= 0, "the averaged effects must have a finite sd");
    if (population.kind_ == Outcome::unordered && sd_ > 0) averaged_.emplace(sd_);
  }

  // `predictors` and `means` have a column per outcome, and `work` has two.
  void add(Span tile, Matrix& predictors, Matrix& means, Matrix& work) {
    find_predictors(tile, predictors);
    if (averaged_) {
      averaged_->find(tile.count, predictors, means);
    } else if (population_.kind_ == Outcome::unordered) {
      softmax(tile.count, means.cols(), predictors, means, work.col(0).data(), work.col(1).data());
    } else {
      apply_link(tile.count, predictors, means);
    }
    for (Index k = 0; k < means.cols(); ++k) {
      population_.weights_.add_transposed(tile, means.col(k).data(), sums_.col(k).data());
    }
  }

  void write(double* out) const {
    Eigen::Map<Matrix>(out + draw_ * sums_.size(), sums_.cols(), sums_.rows()) = sums_.transpose();
  }

 private:
  void find_predictors(Span tile, Matrix& predictors) const {
    const Index count = population_.shifted();
    for (Index k = 0; k < count; ++k) {
      if (k < std::ssize(unknowns_)) {
        population_.design_->multiply(tile, unknowns_[k], predictors.col(k).data());
      } else {
        predictors.col(k).head(tile.count) = predictors.col(0).head(tile.count);
      }
    }
    const DrawsView& shifts = changes_.shifts;
    for (Index k = 0; k < count && shifts.data != nullptr; ++k) {
      vector_for(tile.count, [count, predictor = predictors.col(k).data(),
                              shift = shifts.data + draw_ * shifts.quantities + k,
                              group = changes_.group.data() + tile.first](Index i) {
        predictor[i] += shift[group[i] * count];
      });
    }
  }

  void apply_link(Index rows, const Matrix& predictors, Matrix& means) const {
    means.setZero();
    with_link(population_.link_, [&](auto link) {
      for (Index k = 0; k < population_.shifted(); ++k) {
        for (Index node = 0; node < rule_.nodes.size(); ++node) {
          vector_for(rows, [=, shift = sd_ * rule_.nodes[node], weight = rule_.weights[node],
                            predictor = predictors.col(k).data(), mean = means.col(k).data()](
                               Index i) { mean[i] += weight * link.value(predictor[i] + shift); });
        }
      }
    });
    if (population_.kind_ != Outcome::ordered) return;
    // So far each column holds the chance of a higher category than its own.
    for (Index k = means.cols() - 1; k > 0; --k)
      means.col(k) = (means.col(k - 1) - means.col(k)).cwiseMax(0);
    means.col(0) = (1 - means.col(0).array()).max(0.0);
  }

  const Population& population_;
  const RowChanges& changes_;
  const QuadratureRule& rule_;
  Index draw_;
  std::vector<Vector> unknowns_;
  Matrix sums_;
  double sd_ = 0;
  std::optional<AveragedSoftmax> averaged_;
};

Population::Population(Link link, std::shared_ptr<const DesignMatrix> design,
                       const SparseMatrix& weights, Outcome kind, Index outcomes)
    : link_(link),
      kind_(kind),
      outcomes_(outcomes),
      design_(std::move(design)),
      groups_(weights.cols()),
      weights_(weights) {
  require(design_ && design_->rows() == weights.rows(), "weights must have the design's rows");
  require(kind == Outcome::scalar ? outcomes == 1 : outcomes > 1 && link == Link::logit,
          "only categories have several outcomes, and they take the logit link");
}

void Population::sums(const DrawsView& latent, const UnseenEffects& unseen,
                      const RowChanges& changes, Index threads, const Control& control,
                      double* out) const {
  const Index seen = design_->columns() - unseen.fresh;
  require(
      unseen.fresh >= 0 && seen >= 0 && seen * predictors() <= latent.quantities &&
          unseen.fresh_sd >= 0 && (unseen.fresh_sds == 1 || unseen.fresh_sds == predictors()) &&
          std::max(unseen.averaged_sd + 1, unseen.fresh_sd + unseen.fresh_sds) <= latent.quantities,
      "latent must hold the design's unknowns, and the sds of the unseen effects");
  const Index draws = latent.chains * latent.draws;
  const auto& [group, shifts] = changes;
  require(shifts.data == nullptr ||
              (shifts.chains * shifts.draws == draws && group.size() == design_->rows() &&
               all_below(group, shifts.quantities / shifted())),
          "shifts must have the latent's draws, and a place for the group of each row");
  const QuadratureRule rule = unseen.averaged_sd < 0
                                  ? QuadratureRule{Vector::Zero(1), Vector::Ones(1)}
                                  : gauss_hermite(kAreaEffectNodes);
  const std::vector<Span> tiles = tiles_of(design_->rows());
  parallel_for((draws + kDrawsAtOnce - 1) / kDrawsAtOnce, threads, [&](Index batch) {
    const Index first = batch * kDrawsAtOnce;
    std::vector<Draw> some;
    some.reserve(kDrawsAtOnce);
    for (Index draw = first; draw < std::min(first + kDrawsAtOnce, draws); ++draw)
      some.emplace_back(*this, latent, draw, unseen, changes, rule);
    Matrix predictors(kTileRows, outcomes_);
    Matrix means(kTileRows, outcomes_);
    Matrix work(kTileRows, 2);
    for (const Span tile : tiles) {
      control.stop_if_cancelled();
      for (Draw& draw : some) draw.add(tile, predictors, means, work);
    }
    for (const Draw& draw : some) draw.write(out);
  });
}

}  // namespace smallarea
