#include "smallarea/predict/areas.hpp"

#include "smallarea/approx/area.hpp"
#include "smallarea/approx/multivariate.hpp"

namespace smallarea {

AreaOutput::AreaOutput(Link link, Indices source, Vector shift, Vector scale,
                       const SparseMatrix& unsampled, const std::optional<Vector>& unsampled_scale)
    : link_(link),
      source_(std::move(source)),
      shift_(std::move(shift)),
      scale_(std::move(scale)),
      unsampled_(unsampled),
      unsampled_scales_(unsampled_scale, kTileRows) {
  require(
      !unsampled_scale || (unsampled_scale->size() == unsampled.rows() &&
                           unsampled_scale->allFinite() && (unsampled_scale->array() > 0).all()),
      "unsampled_scale must have one positive, finite value per unsampled row");
  require(shift_.size() == source_.size() && scale_.size() == source_.size(),
          "shift and scale must have one value per area");
}

void AreaOutput::predict(const AreaPosition& draw, Random& random, double* out) const {
  const std::optional<MixingScale> mixing = draw.mixing_scale();
  const double limit = with_link(link_, [](auto link) { return link.kLargestPredictor; });
  std::array<double, kTileRows> normal;
  for (Span tile; tile.end() < unsampled_.rows(); out += tile.count) {
    tile = {tile.end(), std::min(kTileRows, unsampled_.rows() - tile.end())};
    unsampled_.multiply(tile, draw.current.shared, out);
    random.fill_normal(normal.data(), tile.count);
    for (Index i = 0; i < tile.count; ++i) {
      const double sd =
          draw.area_sd() * (mixing ? mixing->draw(random) : unsampled_scales_.of(tile.first + i));
      double predictor = out[i] + sd * normal[i];
      if (predictor >= limit && sd > 0) {
        predictor = out[i] + sd * random.normal_below((limit - out[i]) / sd);
      }
      out[i] = std::min(predictor, limit - 1e-15);
    }
  }
}

void AreaOutput::attach(const Approximation& approximation, const Control& /*control*/) {
  const GaussianModel& gaussian = *required_as<AreaApproximation>(approximation).gaussian;
  require(unsampled_.columns() == gaussian.shared_count(),
          "unsampled must be as wide as the design");
  require(all_below(source_, gaussian.areas() + unsampled_.rows()),
          "source must name rows of the model");
}

Output::Writer AreaOutput::writer(const ChainContext& chain) {
  const Indices& order = required_as<AreaApproximation>(chain.approximation).order;
  const Index areas = order.size();
  Indices place = first_indices(areas + unsampled_.rows());
  place(order) = first_indices(areas);

  return [this, areas, row = Indices(place(source_)), predicted = Vector(unsampled_.rows())](
             Position& position, std::span<double* const> parts) mutable {
    const auto& draw = required_as<AreaPosition>(position);
    const Vector& sampled = draw.predictor();
    double* out = parts.front();
    predict(draw, position.random, predicted.data());
    for (Index first = 0; first < size(); first += kTileRows) {
      const Index count = std::min(kTileRows, size() - first);
      for (Index j = first; j < first + count; ++j) {
        out[j] = *(row[j] < areas ? &sampled[row[j]] : &predicted[row[j] - areas]);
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

void OutcomeOutput::attach(const Approximation& approximation, const Control& /*control*/) {
  const OutcomeModel& model = required_as<MultivariateApproximation>(approximation).outcome_model();
  size_ = model.designs.front().rows() * model.rate_count();
}

Output::Writer OutcomeOutput::writer(const ChainContext& /*chain*/) {
  return [](Position& position, std::span<double* const> parts) {
    const OutcomeLikelihood& placed = required_as<MultivariatePosition>(position).likelihood();
    const Matrix& rates = placed.rates().of_rows;
    const Indices& row = placed.groups().row;
    for (Index k = 0; k < rates.cols(); ++k) {
      for (Index i = 0; i < rates.rows(); ++i) parts[0][row[i] * rates.cols() + k] = rates(i, k);
    }
  };
}

}  // namespace smallarea
