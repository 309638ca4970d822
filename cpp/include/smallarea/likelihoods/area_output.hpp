// Turns a draw into the values of all areas, predicting those that have no direct estimate.
#pragma once

#include "smallarea/likelihoods/links.hpp"
#include "smallarea/sampler/sample.hpp"

namespace smallarea {

class AreaOutput final : public Output {
 public:
  // Area j is `shift[j] + scale[j] * value` of row `source[j]`, where the rows are the model's
  // sites followed by those of `unsampled`, the design of the other areas.
  AreaOutput(Link link, Indices source, Vector shift, Vector scale, const SparseMatrix& unsampled);

  [[nodiscard]] std::vector<Index> sizes() const override { return {size()}; }
  [[nodiscard]] Writer writer(const ChainContext& chain) override;

 private:
  [[nodiscard]] Index size() const { return source_.size(); }
  void predict(const Draw& draw, Random& random, double* out) const;

  Link link_;
  Indices source_;
  Vector shift_;
  Vector scale_;
  DesignMatrix unsampled_;
};

}  // namespace smallarea
