// Where a chain of a joint model is.
#pragma once

#include <memory>

#include "smallarea/math/parallel.hpp"
#include "smallarea/sampler/joint/gaussian.hpp"
#include "smallarea/sampler/position.hpp"

namespace smallarea {

struct JointState final : Position {
  JointState(const JointGaussian& gaussian, const Random& random, const Control& control);

  [[nodiscard]] const Vector& hyperparameters() const override { return factor->hyperparameters(); }
  void evaluate(const Vector& moving_z, Evaluation& out) override {
    evaluate(*factor, moving_z, out);
  }
  void evaluate(const JointFactor& at, const Vector& moving_z, Evaluation& out);
  double try_hyperparameters(const Vector& h, double log_proposal_ratio) override;
  void move_locally();
  // An sd that may be zero has a long tail in its log, which steps in the sd itself cross at once.
  void walk_uncertain_sds();

  const JointModel& model;
  std::shared_ptr<JointLikelihood> private_likelihood;  // null if it is shared
  std::unique_ptr<LocalMove> local_move;                // may be null
  bool is_exact;
  const Control& control;
  std::unique_ptr<JointFactor> factor;

 private:
  const JointGaussian& gaussian_;
  std::unique_ptr<JointFactor> other_;  // made when h first moves
  Evaluation proposed_;
  Vector gradient_;
  Vector scratch_;
};

}  // namespace smallarea
