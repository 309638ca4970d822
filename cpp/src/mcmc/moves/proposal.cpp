// The independent proposal for the hyperparameters.
#include <Eigen/Cholesky>
#include <numbers>

#include "smallarea/mcmc/moves.hpp"

namespace smallarea {
namespace {

void draw_student(const HyperMode& student, Random& random, Vector& h) {
  double squares = 0;
  for (int k = 0; k < kTuning.proposal.degrees; ++k) squares += std::pow(random.normal(), 2);
  h = student.centre;
  for (const auto& axis : student.axes.colwise()) {
    h += std::sqrt(kTuning.proposal.degrees / squares) * random.normal() * axis;
  }
}

double squared_distance(const HyperMode& student, const Vector& h) {
  return student.axes.triangularView<Eigen::Lower>().solve(h - student.centre).squaredNorm();
}

// The density leaves out the constant that all components of one dimension share.
double student_density(const HyperMode& student, const Vector& h) {
  const auto d = static_cast<double>(h.size());
  return std::pow(1 + squared_distance(student, h) / kTuning.proposal.degrees,
                  -(kTuning.proposal.degrees + d) / 2) /
         student.axes.diagonal().prod();
}

// The result has a row per component, and a column per point.
Matrix student_densities(const std::vector<HyperMode>& students, const Matrix& points) {
  Matrix found(students.size(), points.cols());
  for (Index i = 0; i < found.cols(); ++i) {
    for (Index k = 0; k < found.rows(); ++k)
      found(k, i) = student_density(students[k], points.col(i));
  }
  return found;
}

// Returns (e^x - 1) / x.
double relative_growth(double x) { return std::abs(x) < 1e-10 ? 1 : std::expm1(x) / x; }

}  // namespace

bool is_curved(const LogDensity& log_density, const HyperMode& mode) {
  const Index d = mode.centre.size();
  for (Index j = 0; j < d && d > 1; ++j) {
    for (const double distance : {-2.0, 2.0}) {
      const Vector h = mode.centre + distance * mode.axes.col(j);
      double gain = 0;
      for (Index k = 0; k < d; ++k) {
        const Vector step = mode.axes.col(k) / 2;
        if (k != j) gain += std::pow(log_density(h + step) - log_density(h - step), 2) / 2;
      }
      if (gain > kTuning.proposal.curved_gain) return true;
    }
  }
  return false;
}

HyperMixture::HyperMixture(const LogDensity& log_density, const HyperMode& mode,
                           const std::vector<HyperMode>& ridges)
    : components_{mode} {
  for (const HyperMode& point : ridges) {
    const auto covers = [&](const HyperMode& other) {
      return squared_distance(point, other.centre) < 1 && squared_distance(other, point.centre) < 1;
    };
    if (std::ranges::none_of(components_, covers)) components_.push_back(point);
  }
  const Index most = std::ssize(components_) + kTuning.proposal.most_additions;
  const Index batch = kTuning.proposal.points_per_dimension * mode.centre.size();
  Random random(0, 0);
  Matrix points(mode.centre.size(), 0);
  Vector heights;
  Vector weights;
  for (Vector h;; components_.push_back(shape_near(log_density, h))) {
    const Index first = points.cols();
    points.conservativeResize(Eigen::NoChange, batch * std::ssize(components_));
    heights.conservativeResize(points.cols());
    for (Index i = first; i < points.cols(); ++i) {
      draw_student(components_[i / batch], random, h);
      points.col(i) = h;
      const double height = log_density(h);
      heights[i] = std::isfinite(height) ? height : -kInfinity;
    }
    weights = (heights.array() - heights.maxCoeff()).exp();
    weights.array() /= student_densities(components_, points).colwise().sum().transpose().array();
    Index heaviest = 0;
    const bool is_explored =
        weights.maxCoeff(&heaviest) < kTuning.proposal.explored_share * weights.sum();
    if (is_explored || std::ssize(components_) == most) break;
    h = points.col(heaviest);
  }
  shares_ = Vector::Ones(std::ssize(components_)) / std::ssize(components_);
  if (weights.allFinite()) refine(points, weights * weights.sum() / weights.squaredNorm());
}

// This is expectation-maximisation, in which each component's first shape counts as a few points.
void HyperMixture::refine(const Matrix& points, const Vector& weights) {
  const std::vector<HyperMode> first = components_;
  const auto trust = static_cast<double>(points.rows() + 2);
  for (int round = 0; round < kTuning.proposal.refinements; ++round) {
    Matrix counts = shares_.asDiagonal() * student_densities(components_, points);
    for (Index i = 0; i < counts.cols(); ++i) counts.col(i) *= weights[i] / counts.col(i).sum();
    shares_ = counts.rowwise().sum().array() + 1;
    shares_ /= shares_.sum();
    for (Index k = 0; k < counts.rows(); ++k) {
      const double total = trust + counts.row(k).sum();
      const Vector centre = (trust * first[k].centre + points * Vector(counts.row(k))) / total;
      const Matrix centred = points.colwise() - centre;
      const Matrix weighted = centred * counts.row(k).asDiagonal();
      Matrix squares = first[k].axes * first[k].axes.transpose();
      squares *= trust;
      squares += weighted * centred.transpose();
      components_[k] = {centre, Matrix(squares / total).llt().matrixL()};
    }
  }
}

void HyperMixture::draw(Random& random, Vector& h) const {
  Index k = 0;
  for (double left = random.uniform(); k + 1 < shares_.size() && left > shares_[k]; ++k) {
    left -= shares_[k];
  }
  draw_student(components_[k], random, h);
}

double HyperMixture::log_density(const Vector& h) const {
  const auto d = static_cast<double>(h.size());
  const double volume = std::tgamma(kTuning.proposal.degrees / 2) /
                        std::tgamma((kTuning.proposal.degrees + d) / 2) *
                        std::pow(kTuning.proposal.degrees * std::numbers::pi, d / 2);
  return std::log(shares_.dot(student_densities(components_, h).col(0)) / volume);
}

TabulatedDensity::TabulatedDensity(const std::function<double(double)>& log_density,
                                   double longest_step) {
  std::vector<std::pair<double, double>> table{{0, log_density(0)}};
  double top = table[0].second;
  const double fine_step = std::min(kTuning.proposal.fine_step, longest_step / 2);
  for (const double direction : {-1.0, 1.0}) {
    const std::size_t most = table.size() + kTuning.proposal.most_knots;
    double step = fine_step;
    double distance = 0;
    while (distance < kTuning.proposal.reach * longest_step && table.size() < most) {
      distance += step;
      const double height = log_density(direction * distance);
      table.emplace_back(direction * distance, height);
      top = std::max(top, height);
      const bool matters = height > top - kTuning.proposal.negligible_drop;
      step = std::min(matters ? fine_step + distance / 20 : step * 1.5, longest_step);
    }
  }
  std::ranges::sort(table);

  for (const auto& [knot, height] : table) {
    const double body = std::isfinite(height - top) ? std::exp(height - top) : 0;
    knots_.push_back(knot);
    heights_.push_back(std::log(body + kTuning.proposal.tail_height / (1 + knot * knot)));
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
  HyperProposal found(marginal, mode, is_the_posterior ? 1 : kTuning.proposal.flattening);
  if (mode.centre.size() > kTuning.proposal.most_curved_dimensions) return found;
  const bool curves = is_curved(marginal, mode);
  if (!curves && !has_correlation) return found;

  const LogDensity flattened = [&](const Vector& h) {
    return kTuning.proposal.flattening * marginal(h);
  };
  const std::vector<HyperMode> ridges = trace_ridges(flattened, mode);
  Vector scratch;
  const auto log_weight = [&](const HyperMode& point) {
    return marginal(point.centre) - found.log_density(point.centre, scratch);
  };
  const double most = log_weight(mode) + kTuning.proposal.most_log_weight;
  if (curves ||
      std::ranges::any_of(ridges, [&](const auto& at) { return log_weight(at) > most; })) {
    found.mixture_.emplace(flattened, mode, ridges);
    found.mixture_share_ = kTuning.proposal.mixture_share;
  }
  return found;
}

HyperProposal HyperProposal::for_rival_sds(const LogDensity& marginal, const HyperMode& mode) {
  const Index d = mode.centre.size();
  const Matrix root = mode.axes.triangularView<Eigen::Lower>().solve(Matrix::Identity(d, d));
  const Matrix curvature = root.transpose() * root;
  const Matrix axes = curvature.diagonal().cwiseSqrt().cwiseInverse().asDiagonal();
  HyperProposal found(marginal, {mode.centre, axes}, kTuning.proposal.flattening);
  found.pairs_ = kTuning.proposal.flattening * curvature;
  found.pairs_.diagonal().setZero();
  return found;
}

// This is the log of a variance plus its value at the mode, and has the coordinate's slope there.
double HyperProposal::levelled(Index j, double value) const {
  const double reach = kTuning.proposal.reach_of_pairs * mode_.axes(j, j);
  const double change = std::log1p(std::expm1(2 * (value - mode_.centre[j])) / 2);
  return std::clamp(change, -reach, reach);
}

Vector HyperProposal::levelled(const Vector& h) const {
  Vector found(h.size());
  for (Index j = 0; j < h.size(); ++j) found[j] = levelled(j, h[j]);
  return found;
}

// These Metropolis steps are reversible, and cost next to nothing beside the marginal.
void HyperProposal::step_with_pairs(Random& random, Vector& h) const {
  Vector levels = levelled(h);
  const Index d = h.size();
  for (Index step = 0; step < kTuning.proposal.steps_with_pairs * d; ++step) {
    const Index j = std::min(static_cast<Index>(random.uniform() * static_cast<double>(d)), d - 1);
    const double value = mode_.centre[j] + mode_.axes(j, j) * slices_[j].draw(random);
    const double level = levelled(j, value);
    if (!random.accepts((levels[j] - level) * pairs_.col(j).dot(levels))) continue;
    h[j] = value;
    levels[j] = level;
  }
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
  if (has_pairs()) {
    h = from;
    step_with_pairs(random, h);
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
  if (has_pairs()) {
    scratch = levelled(h);
    sum -= scratch.dot(pairs_ * scratch) / 2;
  }
  if (!mixture_) return sum;
  return std::log(std::lerp(std::exp(sum), std::exp(mixture_->log_density(h)), mixture_share_));
}

}  // namespace smallarea
