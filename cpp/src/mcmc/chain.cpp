// The schedule of the chain's moves, and its warm-up.
#include "smallarea/mcmc/sampler.hpp"

namespace smallarea {
namespace {

// A `trace` has a row per quantity, and a column per sweep.
Vector autocorrelations(const Matrix& trace, Index lag) {
  const Matrix centred = trace.colwise() - trace.rowwise().mean();
  const Index pairs = trace.cols() - lag;
  const Vector products =
      centred.leftCols(pairs).cwiseProduct(centred.rightCols(pairs)).rowwise().mean();
  return products.cwiseQuotient(centred.cwiseAbs2().rowwise().mean());
}

struct Thinning {
  Index sweeps;
  double autocorrelation;  // the mean that is left after them
};

Thinning thinning_for(const Matrix& trace) {
  // Chance alone gives this much to the mean of the autocorrelations, and to the largest of them.
  const auto quantities = static_cast<double>(trace.rows());
  const auto length = static_cast<double>(trace.cols());
  const double mean_noise = 1 / std::sqrt(length * quantities);
  const double largest_noise = std::sqrt(2 * std::log(2 * quantities) / length);
  for (Index sweeps = 1;; ++sweeps) {
    const Vector left = autocorrelations(trace, sweeps);
    const double mean = std::abs(left.mean());
    const bool is_enough =
        mean < kTuning.thinning.mean_autocorrelation + mean_noise &&
        left.cwiseAbs().maxCoeff() < kTuning.thinning.largest_autocorrelation + largest_noise;
    if (is_enough || sweeps == kTuning.thinning.most_sweeps) return {sweeps, mean};
  }
}

// Returns how many times as many Metropolis steps each quantity needs.
Vector slowness_of(const Matrix& trace) {
  const ThinningTuning& wanted = kTuning.thinning;
  const double noise = 1 / std::sqrt(trace.cols());
  const Vector first = autocorrelations(trace, 1).cwiseAbs();
  // A slow mode with a small share of the variance shows as a low plateau.
  Vector plateau = Vector::Zero(first.size());
  for (Index lag = 2; lag < 6; ++lag) plateau += autocorrelations(trace, lag) / 4;
  Vector factors(first.size());
  for (Index i = 0; i < first.size(); ++i) {
    factors[i] = plateau[i] > wanted.mean_autocorrelation + 0.75 * noise ? 4 : 1;
    if (first[i] > wanted.largest_autocorrelation + noise / 2) {
      const double left = std::min(first[i] + noise, 0.99);
      factors[i] = std::max(factors[i], std::log(wanted.mean_autocorrelation) / std::log(left));
    }
  }
  return factors;
}

}  // namespace

Chain::Chain(const Approximation& level, Monitor monitor, Index effort, const Random& random,
             const Control& control)
    : position_(level.position(random, control)),
      settings_(position_->settings),
      monitor_(std::move(monitor)),
      hamiltonian_(*position_),
      effort_(effort) {}

Chain::Chain(const Approximation& approximation, const HyperProposal& proposal,
             Index sweeps_per_draw, const Random& random, const Control& control)
    : Chain(approximation, &Position::hyperparameters, 1, random, control) {
  sweeps_per_draw_ = sweeps_per_draw;
  hyper_ = std::make_unique<HyperMove>(*position_, proposal);
  if (approximation.horseshoe) shrinkage_ = std::make_unique<ShrinkageMove>(*position_);
  if (settings_.reflects) reflection_ = std::make_unique<ReflectionMove>(*position_);
}

void Chain::warm_up() {
  start();
  for (Index k = 0; k < settings_.burn_in * sweeps_per_draw_; ++k) sweep();
  if (hyper_) choose_moves(*hyper_);
  if (!settings_.adapts_in_trace) stop_adapting();

  Matrix trace = run(always_jumps_ ? settings_.adaptation : settings_.adaptation / 2);
  if (hyper_) {
    const double both = hyper_->acceptance() * hamiltonian_.acceptance();
    refit_jumps(*hyper_, std::move(trace));
    hamiltonian_.stop_adapting();
    joins_moves_ = settings_.may_join_moves && both > kTuning.schedule.joined_acceptance &&
                   !always_steps_ && hamiltonian_.steps() == 1;
  } else {
    hamiltonian_.stop_adapting();
    choose_thinning(std::move(trace));
  }
  stop_adapting();
}

void Chain::stop_adapting() {
  hamiltonian_.stop_adapting();
  if (shrinkage_) shrinkage_->stop_adapting();
  if (reflection_) reflection_->stop_adapting();
  position_->stop_adapting();
}

void Chain::start() {
  const Approximation& approximation = position_->approximation;
  if (hyper_) {
    position_->set_hyperparameters(hyper_->dispersed_start());
    if (!std::isfinite(position_->log_weight()))
      position_->set_hyperparameters(approximation.mode.centre);
  } else {
    position_->hold(approximation.typical.shared, approximation.typical.hyperparameters);
  }
  if (!std::isfinite(position_->log_weight())) throw NumericalFailure();
  position_->start();
  if (!std::isfinite(position_->current.remainder)) throw NumericalFailure();
}

void Chain::choose_moves(HyperMove& hyper) {
  // Needing several sweeps per draw is itself a sign that the approximation is poor.
  always_steps_ =
      hyper.take_acceptance() < settings_.least_antithetic_acceptance || sweeps_per_draw_ > 1;
  if (!always_steps_) {
    hyper.make_antithetic();
    hamiltonian_.make_antithetic();
    position_->make_antithetic();
  }
  if (!settings_.may_only_reflect) return;
  reflection_->take_acceptance();
  run(settings_.burn_in);
  if (reflection_->take_acceptance() > kTuning.schedule.good_reflections) {
    always_jumps_ = always_steps_ = false;
    hamiltonian_.make_antithetic(kTuning.schedule.far_side);
  }
}

// While jumps are seldom accepted, their proposal is fitted to the draws.
void Chain::refit_jumps(HyperMove& hyper, Matrix trace) {
  Index refits = 0;
  while (always_jumps_ && hyper.take_acceptance() < kTuning.jumps.poor_acceptance &&
         refits < kTuning.jumps.most_refits) {
    always_steps_ = true;
    if (trace.cols() >= settings_.refit_length) {
      hyper.refit_to(trace);
      ++refits;
    }
    trace = run(settings_.refit_length);
  }
  hyper.stop_adapting();
}

// Slow observations first get more steps of their own, which costs less than more sweeps of all.
void Chain::choose_thinning(Matrix trace) {
  Thinning found = thinning_for(trace);
  for (int round = 0; round < kTuning.thinning.most_lengthenings; ++round) {
    const Vector factors = slowness_of(trace);
    if (factors.maxCoeff() == 1 || !position_->multiply_steps(factors)) break;
    trace = run(settings_.adaptation);
    found = thinning_for(trace);
    // The shortest trace marks a large problem, in which another would be dear.
    if (found.sweeps == 1 && trace.cols() == kTuning.thinning.shortest_trace) break;
  }
  sweeps_per_draw_ = effort_ * std::max(found.sweeps, settings_.least_thinning);
  autocorrelation_ = found.autocorrelation;
}

void Chain::sweep() {
  ++sweeps_;
  const bool is_safeguard =
      sweeps_ <= kTuning.schedule.first_safeguards ||
      (sweeps_ - settings_.safeguard_origin) % kTuning.schedule.safeguard_period == 0;
  if (shrinkage_) shrinkage_->run(is_safeguard);
  if (reflection_) reflection_->run();
  if (joins_moves_ && !is_safeguard) {
    jump_with_step(*hyper_);
  } else {
    if (hyper_ && position_->hyperparameters().size() > 0) {
      if (always_jumps_ || is_safeguard) hyper_->jump();
      if (always_steps_ || is_safeguard) hyper_->step();
    }
    if (settings_.has_hamiltonian) hamiltonian_.run();
  }
  position_->make_own_moves({sweeps_, is_safeguard});
}

void Chain::jump_with_step(HyperMove& hyper) {
  hyper.jump([this](const Vector& h, double log_proposal_ratio) {
    const double log_ratio = position_->swap_in(h) + log_proposal_ratio;
    HamiltonianMove::Verdict verdict;
    if (std::isfinite(log_ratio)) verdict = hamiltonian_.run(log_ratio);
    if (!verdict.accepted) position_->swap_factors();
    return verdict.chance;
  });
}

Matrix Chain::run(Index draws) {
  Matrix trace;
  for (Index draw = 0; draw < draws; ++draw) {
    for (Index k = 0; k < sweeps_per_draw_; ++k) sweep();
    const Vector watched = monitor_(*position_);
    if (draw == 0) trace.resize(watched.size(), draws);
    trace.col(draw) = watched;
  }
  return trace;
}

void Chain::hold(const Vector& shared, const Vector& h) {
  position_->hold(shared, h);
  if (!std::isfinite(position_->log_weight())) throw NumericalFailure();
  position_->resume();
}

Position& Chain::advance() {
  for (Index k = 0; k < sweeps_per_draw_; ++k) sweep();
  position_->finish_draw();
  return *position_;
}

ChainStatistics Chain::statistics() {
  return {.hamiltonian_steps = settings_.has_hamiltonian ? hamiltonian_.steps() : 0,
          .hard_observations = position_->hard_observations(),
          .passes = position_->passes,
          .hyperparameter_acceptance =
              always_jumps_ ? hyper_->take_acceptance() : reflection_->take_acceptance(),
          .hamiltonian_acceptance = hamiltonian_.take_acceptance()};
}

}  // namespace smallarea
