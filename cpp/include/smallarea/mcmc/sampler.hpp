// The one Markov chain with its warm-up, and the sampler that runs several and reports their draws.
#pragma once

#include "smallarea/mcmc/moves.hpp"
#include "smallarea/summary/screening.hpp"

namespace smallarea {

struct ChainStatistics {
  Index hamiltonian_steps;
  Index hard_observations;
  Index passes;  // over the data, warm-up included
  double hyperparameter_acceptance;
  double hamiltonian_acceptance;
};

// A sweep moves the hyperparameters, makes a Hamiltonian run, and ends with the position's own
// moves.
//
// A level of the hierarchy is the same chain with h and the coefficients held, at values that
// change with every draw. It keeps its z, which is nearly standard normal whatever they are, and
// then makes as many sweeps as the warm-up found it needs to lose its autocorrelation.
class Chain {
 public:
  // It returns the quantities that the warm-up watches, in one draw.
  using Monitor = std::function<Vector(Position&)>;

  // This chain samples everything, and proposes h from `proposal`.
  Chain(const Approximation& approximation, const HyperProposal& proposal, Index sweeps_per_draw,
        const Random& random, const Control& control);
  // This chain is a level. `monitor` gives a quantity per observation, and `effort` multiplies the
  // thinning that they need.
  Chain(const Approximation& level, Monitor monitor, Index effort, const Random& random,
        const Control& control);

  void warm_up();
  // Gives a level the values to hold for its next draw.
  void hold(const Vector& shared, const Vector& h);
  // Moves on to the next draw that is kept.
  Position& advance();

  [[nodiscard]] ChainStatistics statistics();
  [[nodiscard]] Index sweeps_per_draw() const { return sweeps_per_draw_; }
  // A level's warm-up measures the mean autocorrelation that its thinning leaves.
  [[nodiscard]] double autocorrelation() const { return autocorrelation_; }

 private:
  void start();
  void stop_adapting();
  void sweep();
  // Makes the jump and one Hamiltonian step a single proposal, which saves a pass over the data.
  void jump_with_step(HyperMove& hyper);
  // Returns the monitored quantities of that many draws, one draw in each column.
  Matrix run(Index draws);

  // These are the stages of the warm-up. The first two serve a chain that moves h, and the last a
  // level.
  void choose_moves(HyperMove& hyper);
  void refit_jumps(HyperMove& hyper, Matrix trace);
  void choose_thinning(Matrix trace);

  std::unique_ptr<Position> position_;
  ChainSettings settings_;
  Monitor monitor_;
  HamiltonianMove hamiltonian_;
  std::unique_ptr<HyperMove> hyper_;  // null in a level
  std::unique_ptr<ShrinkageMove> shrinkage_;
  std::unique_ptr<ReflectionMove> reflection_;  // null unless the settings ask for it
  Index sweeps_per_draw_ = 1;
  Index effort_ = 1;
  Index sweeps_ = 0;
  bool always_jumps_ = true;
  bool always_steps_ = true;
  bool joins_moves_ = false;
  double autocorrelation_ = 0;
};

struct SampleSettings {
  Index chains;
  Index draws;
  Index sweeps_per_draw;
  Index threads;
  std::uint64_t seed;
};

struct ChainContext {
  const Approximation& approximation;
  const SampleSettings& settings;
  Index number;
  const Control& control;
};

// An output turns each draw into the quantities of interest. They come in parts, each of which is
// stored as an array of its own.
class Output {
 public:
  // It writes one draw of each part.
  using Writer = std::function<void(Position&, std::span<double* const>)>;

  virtual ~Output() = default;

  // The sampler calls this first, to check that the output suits the approximation.
  virtual void attach(const Approximation& approximation, const Control& control) = 0;
  [[nodiscard]] virtual std::vector<Index> sizes() const = 0;
  // It calls this once before each run...
  virtual void prepare(const SampleSettings& /*settings*/) {}
  // ...and this once for each chain, on that chain's thread.
  [[nodiscard]] virtual Writer writer(const ChainContext& chain) = 0;

 protected:
  template <class Wanted, class Given>
  static const Wanted& required_as(const Given& given) {
    const auto* found = dynamic_cast<const Wanted*>(&given);
    if (found == nullptr)
      throw std::invalid_argument("this output does not suit the approximation");
    return *found;
  }
};

struct SampleReport {
  std::vector<ChainStatistics> chains;
  std::vector<Screening> screenings;  // one for each part
};

class Sampler {
 public:
  // Fits the proposal of the hyperparameters, which every run then shares. `output` may be null.
  Sampler(std::shared_ptr<const Approximation> approximation, std::shared_ptr<Output> output,
          const Control& control);

  [[nodiscard]] std::vector<Index> output_sizes() const {
    return output_ ? output_->sizes() : std::vector<Index>{};
  }
  [[nodiscard]] Index draw_size() const { return approximation_->draw_size(); }

  // Fills row-major arrays of shape (chain, draw, ...): `parts` with the output, and `latent` with
  // the draws. `control` counts the draws kept.
  SampleReport run(const SampleSettings& settings, std::span<double* const> parts, double* latent,
                   Control& control);

 private:
  std::shared_ptr<const Approximation> approximation_;
  std::shared_ptr<Output> output_;
  HyperProposal proposal_;
};

}  // namespace smallarea
