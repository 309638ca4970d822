// Weighted sums of the means of a population's rows, in every draw of a fitted model.
#pragma once

#include <memory>

#include "smallarea/likelihoods/links.hpp"
#include "smallarea/math/design.hpp"
#include "smallarea/math/parallel.hpp"
#include "smallarea/summary/draws.hpp"

namespace smallarea {

class Population {
 public:
  // `weights` has a row per row of the design, and a column per group.
  Population(Link link, std::shared_ptr<const Design> design, const SparseMatrix& weights);

  [[nodiscard]] Index groups() const { return groups_; }
  // Each draw of `latent` starts with the design's unknowns. Unless `own_sd` is negative, it is
  // where a draw holds the sd of an effect of each unit's own, over which its mean is averaged.
  // Fills a row-major array of shape (chain, draw, group).
  void sums(const DrawsView& latent, Index own_sd, Index threads, const Control& control,
            double* out) const;

 private:
  Link link_;
  std::shared_ptr<const Design> design_;
  Index groups_;
  Layers weights_;
};

}  // namespace smallarea
