// What is made from the draws: areas' values, sums over a population, and pointwise likelihoods.
#pragma once

#include "smallarea/mcmc/sampler.hpp"
#include "smallarea/model/area_model.hpp"

namespace smallarea {

class AreaPosition;

// The values of all areas, with predictions for those that have no direct estimate.
class AreaOutput final : public Output {
 public:
  // Area j is `shift[j] + scale[j] * value` of row `source[j]`, where the rows are the model's
  // areas followed by those of `unsampled`, the design of the other areas. The effects of those
  // have the scales `unsampled_scale`, or else one; Student effects draw theirs from the prior.
  AreaOutput(Link link, Indices source, Vector shift, Vector scale, const SparseMatrix& unsampled,
             const std::optional<Vector>& unsampled_scale);

  void attach(const Approximation& approximation, const Control& control) override;

  [[nodiscard]] std::vector<Index> sizes() const override { return {size()}; }
  [[nodiscard]] Writer writer(const ChainContext& chain) override;

 private:
  [[nodiscard]] Index size() const { return source_.size(); }
  void predict(const AreaPosition& draw, Random& random, double* out) const;

  Link link_;
  Indices source_;
  Vector shift_;
  Vector scale_;
  DesignMatrix unsampled_;
  RowScales unsampled_scales_;
};

// Every row's rates in a multivariate model, row after row.
class OutcomeOutput final : public Output {
 public:
  void attach(const Approximation& approximation, const Control& control) override;
  [[nodiscard]] std::vector<Index> sizes() const override { return {size_}; }
  [[nodiscard]] Writer writer(const ChainContext& chain) override;

 private:
  Index size_ = 0;
};

// The sampler did not see these effects. Each `sd` is the place of theirs in a draw.
struct UnseenEffects {
  // Unless this is negative, each row's mean is averaged over an effect of its own.
  Index averaged_sd = -1;
  // The design's last columns belong to effects that are drawn afresh, the same for the same seed.
  Index fresh = 0;
  Index fresh_sd = 0;
  std::uint64_t seed = 0;
  Index first_draw = 0;  // the draws may be a part of a run, which starts at this one
  Index fresh_sds = 1;   // each of several unordered categories may have its own
};

// These change the rows in each draw. A view without data changes nothing.
struct RowChanges {
  Indices group;
  // A draw holds each group's shifts together: one for each category if they are unordered, and one
  // for the logit of exceeding each category but the last if they are ordered.
  DrawsView shifts{};
};

// Weighted sums of the means of a population's rows, in every draw of a fitted model.
class Population {
 public:
  // With categories, a row's means are its shares. The thresholds of ordered ones come as shifts.
  enum class Outcome : std::uint8_t { scalar, unordered, ordered };

  // `weights` has a row per row of the design, and a column per group.
  Population(Link link, std::shared_ptr<const DesignMatrix> design, const SparseMatrix& weights,
             Outcome kind, Index outcomes);

  [[nodiscard]] Index size() const { return groups_ * outcomes_; }
  // Each draw of `latent` starts with the design's other unknowns.
  // Fills a row-major array of shape (chain, draw, group, outcome).
  void sums(const DrawsView& latent, const UnseenEffects& unseen, const RowChanges& changes,
            Index threads, const Control& control, double* out) const;

 private:
  class Draw;

  // These count a row's linear predictors, and its shifts.
  [[nodiscard]] Index predictors() const { return kind_ == Outcome::unordered ? outcomes_ : 1; }
  [[nodiscard]] Index shifted() const {
    return kind_ == Outcome::ordered ? outcomes_ - 1 : outcomes_;
  }

  Link link_;
  Outcome kind_;
  Index outcomes_;
  std::shared_ptr<const DesignMatrix> design_;
  Index groups_;
  Layers weights_;
};

// Returns the log-likelihood of each independent observation, with a predictor of this `mean` and
// `sd` integrated out. Each costs 60 to 100 evaluations, and is good to about 1e-5.
Vector integrated_terms(const Likelihood& likelihood, const Vector& mean, const Vector& sd,
                        Index threads);

}  // namespace smallarea
