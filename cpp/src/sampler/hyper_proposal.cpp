#include "smallarea/sampler/hyper_proposal.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

namespace smallarea {
namespace {

constexpr double kFlattening = 0.9;
constexpr double kFineStep = 0.3;
constexpr double kNegligibleDrop = 8;
constexpr double kTailHeight = 0.01;
constexpr double kReach = 20;
constexpr std::size_t kMostKnots = 400;
constexpr double kMixtureShare = 0.9;
constexpr double kMostLogWeight = 1.5;  // above the mode's; a chain sticks where it is more
constexpr Index kMostCurvedDimensions = 8;

// (e^x - 1) / x
double relative_growth(double x) { return std::abs(x) < 1e-10 ? 1 : std::expm1(x) / x; }

}  // namespace

TabulatedDensity::TabulatedDensity(const std::function<double(double)>& log_density,
                                   double longest_step) {
  std::vector<std::pair<double, double>> table{{0, log_density(0)}};
  double top = table[0].second;
  const double fine_step = std::min(kFineStep, longest_step / 2);
  for (const double direction : {-1.0, 1.0}) {
    const std::size_t most = table.size() + kMostKnots;
    double step = fine_step;
    double distance = 0;
    while (distance < kReach * longest_step && table.size() < most) {
      distance += step;
      const double height = log_density(direction * distance);
      table.emplace_back(direction * distance, height);
      top = std::max(top, height);
      const bool matters = height > top - kNegligibleDrop;
      step = std::min(matters ? fine_step + distance / 20 : step * 1.5, longest_step);
    }
  }
  std::ranges::sort(table);

  for (const auto& [knot, height] : table) {
    const double body = std::isfinite(height - top) ? std::exp(height - top) : 0;
    knots_.push_back(knot);
    heights_.push_back(std::log(body + kTailHeight / (1 + knot * knot)));
  }
  cumulative_.push_back(0);
  for (std::size_t k = 1; k < knots_.size(); ++k) {
    const double mass = (knots_[k] - knots_[k - 1]) * std::exp(heights_[k - 1]) *
                        relative_growth(heights_[k] - heights_[k - 1]);
    cumulative_.push_back(cumulative_.back() + mass);
  }
}

double TabulatedDensity::draw(Random& random) const {
  const double mass = random.uniform() * cumulative_.back();
  const auto k =
      std::lower_bound(cumulative_.begin() + 1, cumulative_.end() - 1, mass) - cumulative_.begin();
  const double rise = heights_[k] - heights_[k - 1];
  const double u = random.uniform();
  const double fraction = std::abs(rise) < 1e-10 ? u : std::log1p(u * std::expm1(rise)) / rise;
  return std::lerp(knots_[k - 1], knots_[k], fraction);
}

double TabulatedDensity::draw_opposite(double x, Random& random) const {
  std::array values{x, draw(random), draw(random), draw(random)};
  const auto below = std::ranges::count_if(values, [=](double value) { return value < x; });
  std::ranges::sort(values, std::greater{});
  return values[below];
}

double TabulatedDensity::log_density(double x) const {
  if (!(x >= knots_.front() && x <= knots_.back())) return -kInfinity;
  const auto k = std::lower_bound(knots_.begin() + 1, knots_.end() - 1, x) - knots_.begin();
  const double fraction = (x - knots_[k - 1]) / (knots_[k] - knots_[k - 1]);
  return std::lerp(heights_[k - 1], heights_[k], fraction) - std::log(cumulative_.back());
}

HyperProposal::HyperProposal(const LogDensity& log_density, HyperMode mode, double flattening)
    : mode_(std::move(mode)) {
  for (const auto& axis : mode_.axes.colwise()) {
    // No step changes a standard deviation by more than a factor of e.
    slices_.emplace_back(
        [&](double x) { return flattening * log_density(mode_.centre + x * axis); },
        1 / axis.lpNorm<Eigen::Infinity>());
  }
}

HyperProposal HyperProposal::for_marginal(const LogDensity& marginal, const HyperMode& mode,
                                          bool is_exact, bool has_correlation) {
  const bool is_the_posterior = is_exact && mode.centre.size() == 1;
  HyperProposal found(marginal, mode, is_the_posterior ? 1 : kFlattening);
  if (mode.centre.size() > kMostCurvedDimensions) return found;
  const bool curves = is_curved(marginal, mode);
  if (!curves && !has_correlation) return found;

  const LogDensity flattened = [&](const Vector& h) { return kFlattening * marginal(h); };
  const std::vector<HyperMode> ridges = trace_ridges(flattened, mode);
  Vector scratch;
  const auto log_weight = [&](const HyperMode& point) {
    return marginal(point.centre) - found.log_density(point.centre, scratch);
  };
  const double most = log_weight(mode) + kMostLogWeight;
  if (curves ||
      std::ranges::any_of(ridges, [&](const auto& at) { return log_weight(at) > most; })) {
    found.mixture_.emplace(flattened, mode, ridges);
    found.mixture_share_ = kMixtureShare;
  }
  return found;
}

HyperProposal HyperProposal::fitted_to(const Matrix& draws) {
  constexpr double degrees = 5;
  const Vector centre = draws.rowwise().mean();
  const Matrix centred = draws.colwise() - centre;
  Matrix covariance = centred * centred.transpose() / static_cast<double>(draws.cols());
  covariance.diagonal().array() = 1.1 * covariance.diagonal().array() + 1e-8;
  const Matrix axes = covariance.llt().matrixL();
  const auto student = [&](const Vector& h) {
    const double distance = axes.triangularView<Eigen::Lower>().solve(h - centre).squaredNorm();
    return -(degrees + 1) / 2 * std::log1p(distance / degrees);
  };
  return {student, {centre, axes}, 1};
}

HyperProposal HyperProposal::refitted_to(const Matrix& draws) const {
  HyperProposal found = fitted_to(draws);
  found.mixture_ = mixture_;
  found.mixture_share_ = std::min(mixture_share_, 0.5);
  return found;
}

void HyperProposal::draw(Random& random, Vector& h) const {
  if (mixture_ && random.uniform() < mixture_share_) {
    mixture_->draw(random, h);
    return;
  }
  h = mode_.centre;
  for (Index j = 0; j < h.size(); ++j) h += slices_[j].draw(random) * mode_.axes.col(j);
}

void HyperProposal::draw_opposite(const Vector& from, Random& random, Vector& h,
                                  Vector& scratch) const {
  if (mixture_) {
    draw(random, h);
    return;
  }
  h = mode_.centre;
  scratch = from - h;
  for (Index j = 0; j < h.size(); ++j) {
    const double coordinate = scratch[j] / mode_.axes(j, j);
    scratch -= coordinate * mode_.axes.col(j);
    h += slices_[j].draw_opposite(coordinate, random) * mode_.axes.col(j);
  }
}

double HyperProposal::log_density(const Vector& h, Vector& scratch) const {
  scratch = h - mode_.centre;
  double sum = 0;
  for (Index j = 0; j < h.size(); ++j) {
    const double coordinate = scratch[j] / mode_.axes(j, j);
    scratch -= coordinate * mode_.axes.col(j);
    sum += slices_[j].log_density(coordinate) - std::log(mode_.axes(j, j));
  }
  if (!mixture_) return sum;
  return std::log(std::lerp(std::exp(sum), std::exp(mixture_->log_density(h)), mixture_share_));
}

}  // namespace smallarea
