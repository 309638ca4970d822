#include "smallarea/model/parameter.hpp"

#include <algorithm>
#include <cmath>

namespace smallarea {
namespace {

// Keeps every square finite when an improper posterior lets a chain drift.
constexpr double kLargestCoordinate = 60;

}  // namespace

ScalePrior::ScalePrior(Family family, double shape, double scale, double upper, bool on_variance)
    : family_(family),
      shape_(shape),
      scale_(scale),
      power_(on_variance ? 2 : 1),
      largest_sd_(on_variance ? std::sqrt(upper) : upper) {
  require(shape > 0 && scale > 0 && upper > 0, "shape, scale and upper must be positive");
}

double ScalePrior::value(double h) const { return 1 / (std::exp(-h) + 1 / largest_sd_); }

double ScalePrior::log_density(double h) const {
  if (!(std::abs(h) < kLargestCoordinate)) return -kInfinity;
  const double described = std::pow(value(h), power_);
  const double ratio = described / scale_;
  // Its derivative in h is proportional to itself times (1 - sd / largest sd).
  const double log_jacobian = std::log(described) - std::log1p(std::exp(h) / largest_sd_);
  switch (family_) {
    case Family::half_normal:
      return log_jacobian + (shape_ - 1) * std::log(ratio) - ratio * ratio / 2;
    case Family::half_cauchy:
      return log_jacobian - std::log1p(ratio * ratio);
    case Family::inverse_gamma:
      return log_jacobian - (shape_ + 1) * std::log(ratio) - 1 / ratio;
    case Family::exponential:
      return log_jacobian - ratio;
    case Family::flat:
      break;
  }
  return log_jacobian;
}

UniformPrior::UniformPrior(double lower, std::vector<double> tilt)
    : lower_(lower), tilt_(std::move(tilt)) {
  require(std::isfinite(lower) && lower < 1, "lower must be finite, and below one");
  require(
      tilt_.size() != 1 && std::ranges::all_of(tilt_, [](double x) { return std::isfinite(x); }),
      "a tilt must have at least two values, all finite");
}

double UniformPrior::value(double h) const { return lower_ + (1 - lower_) / (1 + std::exp(-h)); }

double UniformPrior::log_density(double h) const {
  if (!(std::abs(h) < kLargestCoordinate)) return -kInfinity;
  const double uniform = -2 * std::log(std::cosh(h / 2));
  if (tilt_.empty()) return uniform;
  const double place = (h / kLargestCoordinate + 1) / 2 * static_cast<double>(tilt_.size() - 1);
  const std::size_t below = std::min(static_cast<std::size_t>(place), tilt_.size() - 2);
  return uniform + std::lerp(tilt_[below], tilt_[below + 1], place - static_cast<double>(below));
}

double Parameter::value(double h) const {
  return std::visit([h](const auto& each) { return each.value(h); }, prior);
}

double Parameter::log_density(double h) const {
  return std::visit([h](const auto& each) { return each.log_density(h); }, prior);
}

std::vector<double> values_at(const Parameters& parameters, const double* h) {
  std::vector<double> values;
  values.reserve(parameters.size());
  for (const Parameter& parameter : parameters) values.push_back(parameter.value(*h++));
  return values;
}

double log_prior_at(const Parameters& parameters, const double* h) {
  double sum = 0;
  for (const Parameter& parameter : parameters) sum += parameter.log_density(*h++);
  return sum;
}

void write_draw(const Eigen::Ref<const Vector>& shared, const Parameters& parameters,
                const Vector& h, double* out) {
  out = std::copy_n(shared.data(), shared.size(), out);
  for (Index j = 0; j < h.size(); ++j) out[j] = parameters[j].value(h[j]);
}

}  // namespace smallarea
