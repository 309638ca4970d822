#include "smallarea/likelihoods/area_output.hpp"

#include <array>
#include <utility>

#include "smallarea/math/simd.hpp"

namespace smallarea {

AreaOutput::AreaOutput(Link link, Indices source, Vector shift, Vector scale,
                       const SparseMatrix& unsampled)
    : link_(link),
      source_(std::move(source)),
      shift_(std::move(shift)),
      scale_(std::move(scale)),
      unsampled_(unsampled) {
  require(shift_.size() == source_.size() && scale_.size() == source_.size(),
          "shift and scale must have one value per area");
}

void AreaOutput::predict(const Draw& draw, Random& random, double* out) const {
  const double limit = with_link(link_, [](auto link) { return link.kLargestPredictor; });
  std::array<double, kTileRows> normal;
  for (Span tile; tile.end() < unsampled_.rows(); out += tile.count) {
    tile = {tile.end(), std::min(kTileRows, unsampled_.rows() - tile.end())};
    unsampled_.multiply(tile, draw.shared, out);
    random.fill_normal(normal.data(), tile.count);
    for (Index i = 0; i < tile.count; ++i) {
      double predictor = out[i] + draw.site_sd * normal[i];
      if (predictor >= limit && draw.site_sd > 0) {
        predictor = out[i] + draw.site_sd * random.normal_below((limit - out[i]) / draw.site_sd);
      }
      out[i] = std::min(predictor, limit - 1e-15);
    }
  }
}

Output::Writer AreaOutput::writer(const ChainContext& chain) {
  const Indices& order = chain.order;
  const Index sites = order.size();
  require(unsampled_.columns() == chain.model.design.cols(),
          "unsampled must be as wide as the design");
  require(all_below(source_, sites + unsampled_.rows()), "source must name rows of the model");
  Indices place = first_indices(sites + unsampled_.rows());
  place(order) = first_indices(sites);

  return [this, sites, row = Indices(place(source_)), predicted = Vector(unsampled_.rows())](
             const Draw& draw, Random& random, std::span<double* const> parts) mutable {
    double* out = parts.front();
    predict(draw, random, predicted.data());
    for (Index first = 0; first < size(); first += kTileRows) {
      const Index count = std::min(kTileRows, size() - first);
      for (Index j = first; j < first + count; ++j) {
        out[j] = *(row[j] < sites ? &draw.predictor[row[j]] : &predicted[row[j] - sites]);
      }
      with_link(link_, [&]<class LinkType>(LinkType) {
        vector_for(count, [value = out + first, shift = shift_.data() + first,
                           scale = scale_.data() + first](Index j) {
          value[j] = shift[j] + scale[j] * LinkType::value(value[j]);
        });
      });
    }
  };
}

}  // namespace smallarea
