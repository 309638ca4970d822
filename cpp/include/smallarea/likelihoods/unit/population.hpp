// Weighted sums of the means of a population's rows, in every draw of a fitted model.
#pragma once

#include <cstdint>
#include <memory>

#include "smallarea/likelihoods/links.hpp"
#include "smallarea/math/design.hpp"
#include "smallarea/math/parallel.hpp"
#include "smallarea/summary/draws.hpp"

namespace smallarea {

// Effects that the sampler did not see. Each `sd` is where a draw holds theirs.
struct UnseenEffects {
  // Unless this is negative, each row's mean is averaged over an effect of its own.
  Index averaged_sd = -1;
  // The design's last columns belong to effects that are drawn afresh, the same for the same seed.
  Index fresh = 0;
  Index fresh_sd = 0;
  std::uint64_t seed = 0;
};

class Population {
 public:
  // `weights` has a row per row of the design, and a column per group.
  Population(Link link, std::shared_ptr<const DesignMatrix> design, const SparseMatrix& weights);

  [[nodiscard]] Index groups() const { return groups_; }
  // Each draw of `latent` starts with the design's other unknowns.
  // Fills a row-major array of shape (chain, draw, group).
  void sums(const DrawsView& latent, const UnseenEffects& unseen, Index threads,
            const Control& control, double* out) const;

 private:
  Link link_;
  std::shared_ptr<const DesignMatrix> design_;
  Index groups_;
  Layers weights_;
};

}  // namespace smallarea
