// Every tuning value of the approximations and the chain, each with its reason.
//
// They decide how fast the chains mix, and never what they converge to. The exception is the
// thinning of the levels of a hierarchy, whose remaining autocorrelation is reported.
#pragma once

#include <cstddef>

#include "smallarea/math/types.hpp"

namespace smallarea {

// The first structs hold what differs between approximations. Each position chooses its own.
struct HamiltonianSettings {
  // The step adapts towards this rate, which balances refusals against further steps.
  double acceptance = 0.75;
  // With a good approximation, one step makes the whole turn.
  double least_steps = 1;
  // The warm-up can measure each unknown's curvature, where the approximation misjudges some.
  bool measures_scales = false;
  bool varies_length = false;
};

// Long runs serve where the approximation is too narrow for some unknowns, and no other move helps.
inline constexpr HamiltonianSettings kLongRuns{.acceptance = 0.85, .varies_length = true};
// Within-group effects change the curvature, and beside their moves a second step costs little.
inline constexpr HamiltonianSettings kGroupRuns{.least_steps = 2, .measures_scales = true};

struct ChainSettings {
  // Draws are nearly independent, so the start is forgotten within this many.
  Index burn_in = 15;
  // This many draws settle the step sizes, and measure the acceptance rates or the autocorrelation.
  Index adaptation = 60;
  // A proposal is refitted to this many draws, which give its covariance well enough.
  Index refit_length = 200;
  // Moves become antithetic only if the burn-in's jumps were accepted this often.
  double least_antithetic_acceptance = 0;
  // Joining the jump to a Hamiltonian step saves a pass, where other moves renew most unknowns.
  bool may_join_moves = false;
  // The first hyperparameter is also reflected, where the remainder tells much about it...
  bool reflects = false;
  // ...and with enough data, reflections can take the place of jumps.
  bool may_only_reflect = false;
  // Hamiltonian steps are left out where the approximation is exact, or they have nothing to move.
  bool has_hamiltonian = true;
  HamiltonianSettings hamiltonian;
  // Safeguards are counted from this sweep, for chains that need none in their burn-in.
  Index safeguard_origin = 0;
  // A level may go on adapting while its autocorrelation is measured, if its burn-in is short.
  bool adapts_in_trace = true;
  // A level of the hierarchy makes at least this many sweeps per draw.
  Index least_thinning = 1;
};

// The other structs are the same for every model, and are read from `kTuning`.
struct ScheduleTuning {
  // The first sweeps are all safeguards, which bring a poor start into the posterior.
  Index first_safeguards = 3;
  // A safeguard sweep adds the slow moves that cannot stick, and this often it costs little.
  Index safeguard_period = 25;
  // Above this, a jump and a Hamiltonian step lose little by standing or falling together.
  double joined_acceptance = 0.85;
  // With this many groups the posterior of their sd is normal enough for reflections alone.
  Index groups_for_normal_sd = 1000;
  // Reflections replace jumps only if they are accepted this often.
  double good_reflections = 0.8;
  // The Hamiltonian move then has this correlation, so that it keeps pace with them.
  double far_side = -0.75;
  // Proposals lean away from the last draw by this correlation. That more than halves the Monte
  // Carlo variance of a mean, and adds a third to that of a variance.
  double antithetic = -0.4;
};

struct JumpTuning {
  // Below this rate, jumps need a refitted proposal and Metropolis steps beside them.
  double poor_acceptance = 0.4;
  // Each refit lengthens the warm-up, so there are few.
  Index most_refits = 2;
  // A Metropolis step starts at this many sds, which suits a few dimensions.
  double first_step = 1.5;
  // It may grow to this, in case the approximation is far too narrow.
  double largest_step = 20;
  // This rate is near the best for a Metropolis step in a few dimensions.
  double step_acceptance = 0.35;
  // A reflection has this correlation: nearly a mirror, with enough noise to change the height.
  double reflection = -0.92;
  // It trusts its estimate of the conditional's centre up to this many sds away.
  double longest_reflection = 6;
};

struct HamiltonianTuning {
  // This bounds the cost of a turn when the step has become very short.
  double most_steps = 32;
  // This share of runs takes a shorter step, to leave places too stiff for the usual one.
  double cautious_share = 0.05;
  // Runs that vary in length make between these numbers of quarter turns, so that no unknown
  // returns to its start every time.
  double shortest_run = 0.6;
  double longest_run = 1.8;
  // A measured curvature is held between these multiples of the approximation's, since it is noisy.
  double flattest = 0.3;
  double steepest = 1.5;
  // The measurement starts as if five runs had found the approximation right.
  double prior_squared_steps = 10;
  // A single step that is accepted less often than this is worth less than two shorter ones.
  double poor_single_step = 0.6;
};

struct ProposalTuning {
  // The marginal is raised to this power, so that the proposal is wider than the posterior.
  double flattening = 0.9;
  // Knots are this many sds apart near the mode, where a log-linear table is then accurate.
  double fine_step = 0.3;
  // This far below the top of the log density there is little mass, and knots spread out.
  double negligible_drop = 8;
  // Cauchy tails of this height keep the weights bounded where the marginal is wrong.
  double tail_height = 0.01;
  // The table spans this many of its longest steps each way, which covers any plausible sd.
  double reach = 20;
  // Each knot costs a factorisation, so each direction gets at most this many.
  std::size_t most_knots = 400;
  // A chain sticks where a log weight is this far above the mode's, so a mixture is then fitted.
  double most_log_weight = 1.5;
  // Tracing ridges costs the cube of the dimension, so it stops at this many.
  Index most_curved_dimensions = 8;
  // The mixture makes most proposals, and the tables keep the rest for their heavy tails.
  double mixture_share = 0.9;
  // Its components are Student t densities, whose tails cover errors in their shapes.
  double degrees = 6;
  // A posterior is curved if leaving an axis can raise its log density by this much.
  double curved_gain = 1;
  // At most this many components are added, since every jump evaluates them all.
  Index most_additions = 16;
  // Each component is probed by few points, since each costs a factorisation.
  Index points_per_dimension = 8;
  // The ridge is explored once no point has more than this share of the weight.
  double explored_share = 0.015;
  // The components start near their places, so a few rounds of refinement serve.
  int refinements = 10;
  // The terms of pairs grow up to this many sds, beyond which they could outweigh the tables'
  // tails.
  double reach_of_pairs = 3;
  // With this many steps for each coordinate, a draw under those terms forgets the last.
  Index steps_with_pairs = 10;
};

struct ThinningTuning {
  // What a level keeps of its last draw biases the next, so the mean and the largest of its
  // autocorrelations must fall to these.
  double mean_autocorrelation = 0.03;
  double largest_autocorrelation = 0.1;
  // A short trace cannot measure longer lags, so what is left at this one is reported.
  Index most_sweeps = 24;
  // Each round of giving slow groups more steps costs another trace.
  int most_lengthenings = 3;
  // A trace needs this many sweeps to measure an autocorrelation to about 0.1.
  Index shortest_trace = 100;
  // Small problems can afford up to this many, which show rarer changes of mode.
  Index longest_trace = 600;
  // Between those, a trace visits this many blocks in all, so its cost is constant.
  Index trace_work = 2'000'000;
};

struct LevelTuning {
  // A level of blocks starts near its posterior, and needs only this many sweeps.
  Index block_burn_in = 24;
  // One independent proposal a sweep serves, since every group also gets Metropolis steps.
  Index block_proposals = 1;
  // No group gets more steps than this, so that one cannot take over the sweep.
  Index most_block_steps = 32;
  // Far along a ridge z is far from normal, so it is cut to this when the held values change.
  double largest_start = 3;
  // A ridge appears only in some draws, which the warm-up may miss, so it gets at least these
  // sweeps.
  Index least_ridge_sweeps = 3;
  // A small problem is cheap, and its held values stray furthest from the typical ones. So a draw
  // visits this many blocks, in up to this many sweeps.
  Index least_block_work = 2000;
  Index most_block_sweeps = 6;
  // These two do the same for a multivariate level, counting its unknowns.
  Index least_multivariate_work = 4000;
  Index most_multivariate_sweeps = 8;
  // Its Metropolis steps must find the poorly fitted groups, so its burn-in is longer.
  Index multivariate_burn_in = 60;
  // Its sweeps are dear, so its trace is near the shortest.
  Index multivariate_trace = 120;
  // A refused step keeps a draw for other held values, so refusals must be rare.
  double multivariate_acceptance = 0.9;
};

struct ModeTuning {
  // Flatter directions count as this curved, so that no sd is much above three.
  double least_curvature = 0.1;
  // Newton's quadratic is trusted this far along any coordinate.
  double longest_step = 2;
  // This many steps cross the whole range of a coordinate.
  int most_steps = 50;
  // With growing strides, this many points in one direction reach a far arm.
  int most_ridge_points = 12;
  // The first stride is short enough to stay on a bending crest.
  double longest_first_stride = 0.5;
  // Later strides grow, since ridges straighten away from the mode.
  double stride_growth = 1.25;
  // A point need only be near the crest, so it climbs few steps.
  int most_crest_steps = 4;
  // A ridge ends this far below the top of the log density, where little mass is left.
  double ridge_drop = 8;
};

struct PropagationTuning {
  // An unsettled fit only slows the chains, so the rounds stop here.
  int most_rounds = 60;
  // Most fits settle within this many undamped rounds, and later ones take more care.
  int plain_rounds = 8;
  // A site that still moves this many sds is an outlier, and is refitted alone...
  double far_move = 1;
  // ...up to this many times a round, since each refit reaches only a few sds.
  int most_settling_steps = 12;
  // A later round moves h this far at most, or it can leap between two extremes.
  double longest_creep = 0.3;
  // Under a likelihood's parameters, these scoring steps from its own data refit each site at every
  // h.
  int scoring_steps = 4;
  // This many random probes give the small shared part of a cavity's variance well enough.
  Index most_probes = 64;
  // The quadrature gives this weight to the fit, where nearly all the mass is.
  double fitted_node_share = 0.9;
  // Ratios are cut here, so that one far node cannot outweigh the misfit where the mass is.
  double largest_density_ratio = 50;
  // Above this chi-squared divergence a normal proposal is too often refused, and the area is hard.
  double largest_easy_misfit = 0.1;
  // The remainder's slope is levelled in this many rounds, of which the best is kept.
  int levelling_rounds = 12;
  // Opposite draws cancel the linear noise in that slope, so few pairs serve.
  int levelling_pairs = 8;
  // A Student effect is also hard if the fit is poor under this many times its typical variance.
  double wider_cavity = 9;
  // Errors that are not rotated are levelled this often, and the mode of h is found again each
  // time.
  int unrotated_rounds = 2;
};

struct AreaTuning {
  // Proposals are wider than the fit, or an area would linger in a heavy tail.
  double usual_widening = 1.2;
  // Every few sweeps they are wider still, to bring back one that has strayed far.
  double rare_widening = 1.6;
  Index widening_period = 10;
  // A start outside the link's range is halved this often, which brings it to the mean.
  Index starting_halvings = 10;
  // Small problems are cheap, and their posteriors the least normal. So adaptation visits this many
  // areas in all, within the shortest and longest of `ChainSettings`.
  Index adaptation_work = 200'000;
  // The mixture leans to the prior and the data, since the normal proposal already covers the fit.
  double fitted_share = 0.4;
  // A second proposal reuses the mixture, and so costs less than the first.
  int mixture_proposals = 2;
  // Under Student effects, this many knots tabulate a scale. They are 0.75 prior sds apart, at
  // which a line follows the density closely, and each costs an exponential for every area and new
  // h.
  Index scale_knots = 17;
  // Unless the likelihood is normal, the table adds a wide normal with this weight, mean and sd. An
  // outlier may be a sampling error after all, and a large effect may cost a weak area nothing.
  double wide_score_weight = 0.2;
  double wide_score_mean = -1;
  double wide_score_sd = 2.5;
  // A new scale comes with a predictor that is mostly from the fit, since both stand or fall.
  double fitted_share_with_scale = 0.65;
};

struct BlockTuning {
  // Each round is a whole fit, and an unsettled one only slows the chains.
  int most_linearisations = 12;
  // Later rounds take half steps, which stops the shares from oscillating.
  int undamped_rounds = 3;
  // The Hamiltonian steps absorb a change in the shares and the variance as small as this.
  double settled_change = 0.05;
  // The mean gap only centres the approximation, so few draws serve.
  int gap_draws = 8;
  // A group that saw more levels of an effect would make the precision too dense.
  Index most_levels_in_group = 100;
  // Two independent proposals a sweep renew nearly every easy group.
  Index proposals = 2;
  // They come mostly from the fit, since Metropolis steps cover the other modes.
  double fitted_share = 0.9;
  // A group that accepts fewer of them is hard, and gets a Metropolis step in every sweep.
  double least_easy_acceptance = 0.75;
  // The few groups below this rate rely on those steps, and would be the slowest without more.
  double stuck_acceptance = 0.45;
  Index stuck_steps = 4;
  // A log total this far above its prior mean tends to come from one large block, which gives the
  // proposals' weights a heavy tail however often they are accepted.
  double high_excess = 0.2;
  // So does a precise total, when the effects' variance times the data's weight is this.
  double skewed_variance = 0.4;
  // A step offers few swaps and leaps, so that they cost little in a large group.
  Index most_swaps = 8;
  Index most_leaps = 3;
  // An effect with more levels has an sd that is known well enough to have no ridge.
  Index most_ridge_levels = 24;
  // Cauchy proposals for its mean are cheap and often refused, so there are several.
  int ridge_proposals = 4;
};

struct JointTuning {
  // A rare outcome's predictor moves about one a round, so scoring may need this many.
  int most_newton_rounds = 40;
  // Scoring stops within this many sds over all unknowns, since averaging moves further.
  double newton_tolerance = 2;
  // A step that lowers the posterior is halved until it is a millionth of itself.
  int most_halvings = 20;
  // The slope and information are averaged over few opposite pairs, which cancel linear noise.
  Index probe_pairs = 8;
  // Later averages take half steps, which stops them from oscillating.
  int undamped_averages = 3;
  // An unsettled fit only slows the chains, so the averages stop here...
  int most_averaged_rounds = 16;
  // ...or once they move this many sds, which the Hamiltonian steps do not notice.
  double averaged_tolerance = 0.2;
  // Averages whose last move is more than this share of their first are wandering, not settling.
  double settling_share = 0.25;
  // More coefficients than this are likely to be indicators, and are stored as sparse.
  Index most_dense_coefficients = 32;
  // Fewer levels than this cost little in the sparse block, where their categories are exact.
  Index fewest_bundles = 100;
  // The origin follows an effect's variance only to first order, and so only this far.
  double largest_origin_shift = 3;
};

struct MultivariateTuning {
  // The surrogate moves half way each round, so it needs this many to leave its start.
  int least_rounds = 8;
  // An unsettled fit only slows the chains, so the rounds stop here...
  int most_rounds = 40;
  // ...or once they move this many sds, which the Hamiltonian steps do not notice.
  double settled_distance = 0.3;
  // Later rounds take half steps, which stops them from oscillating.
  int bold_rounds = 6;
  // Averages are over few opposite pairs, which cancel linear noise.
  Index probe_pairs = 8;
  // The quadratic is trusted this far along a coordinate of the covariance.
  double longest_coordinate_step = 0.5;
  // Such a coordinate has at least this curvature, since its data may give it none.
  double least_coordinate_curvature = 1;
  // Levels of an effect with less weight in a group are left out, to keep the precision sparse.
  double least_level_weight = 1.0 / 32;
  // No one row matters to groups with more rows than this, so they get no Metropolis steps.
  Index most_rows_for_steps = 64;
  // A sweep has one step per row, or this many in a small problem, where they are cheap.
  double least_step_budget = 50;
  // No group gets more than this, so that one cannot take over the sweep.
  double most_steps_per_group = 200;
  // This many entries of a correlation matrix cost about as much as a step.
  double entries_per_step = 256;
  // This share of steps swaps two rows, which moves an excess from one to the other.
  double swap_share = 0.2;
  // Steps are this many sds at most, to reach another mode...
  double longest_step = 5;
  // ...and down to this many times shorter, to be accepted under precise data.
  double step_range = 25;
  // A log sd that is known better than this has no long tail, and needs no steps.
  double least_sd_uncertainty = 0.1;
  // Those steps are this many sds, which is near the best in one dimension.
  double sd_step = 2.5;
};

struct ShrinkageTuning {
  // A move of a horseshoe's scales makes this many passes over them, which together cost about as
  // much as the factorisation that follows.
  int passes = 6;
  // This share of a local scale's proposals come from its prior, which suits the small ones...
  double prior_share = 0.75;
  // ...and the rest are steps of this sd in its log, which suit the large.
  double local_step = 1.5;
  // Given p local scales, the log of the global one has an sd of sqrt(2 / p). Its steps are 2.4
  // times that, which is near the best in one dimension.
  double global_step = 3.4;
  // When the small scales move with it, only the few large ones hold it back.
  double stretch_step = 0.7;
  // Columns that are correlated more than this are offered each other's scales.
  double rival_correlation = 0.5;
  // The move is shortened until it is accepted this often...
  double acceptance = 0.35;
  // ...and in a safeguard sweep it is repeated at this share of its length, which cannot stick.
  double cautious_length = 0.03;
  // An approximation is refitted this many times, since the scales and the sds depend on each
  // other.
  int settling_rounds = 3;
  // The typical scales are averaged over this many moves.
  int settling_runs = 40;
};

struct Tuning {
  ScheduleTuning schedule;        // which moves a chain makes in each sweep
  JumpTuning jumps;               // the moves of the hyperparameters
  HamiltonianTuning hamiltonian;  // the Hamiltonian move, whatever the approximation
  ProposalTuning proposal;        // the independent proposal for the hyperparameters
  ThinningTuning thinning;        // how a level of the hierarchy chooses its sweeps per draw
  LevelTuning levels;             // the chains of the levels, by approximation
  ModeTuning mode;  // the search for the mode of the hyperparameters, and for ridges from it
  PropagationTuning propagation;  // expectation propagation, and the rotation of correlated errors
  AreaTuning areas;               // the moves of the area effects
  BlockTuning blocks;  // the linearisation of groups of blocks, and the moves of their effects
  JointTuning joint;   // the fit of the quadratic that approximates a joint likelihood
  MultivariateTuning multivariate;  // the fit of the multivariate transport, and its own moves
  ShrinkageTuning shrinkage;        // the moves of a horseshoe's scales
};

inline constexpr Tuning kTuning{};

}  // namespace smallarea
