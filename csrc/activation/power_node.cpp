// The beams v have two copies: K = H v, which is kept in the SINR cones, and w, which is shrunk and
// kept within the budgets. Noise is 1 and beams are in root watts.
#include "activation/power_node.hpp"

#include <numeric>

#include "kernels/dense.hpp"
#include "kernels/projections.hpp"

namespace cobeam {
namespace {

constexpr double kRelaxation = 1.6;
constexpr int kCheckEvery = 3;

// A message holds a row of subbands x users for each Part, and then the Totals.
enum Part { kAmplitude, kLeakage, kSignal, kInterference, kParts };
enum Total { kPower, kPenalty, kBound, kProof, kMarginCost, kHighestLoad, kTotals };

/// The beams of one serving set on one subband. Matrices have a column per user of the set.
struct StationBlock {
  Index subband;
  std::vector<Index> users, station, antenna;  // the last two per row of v
  std::vector<Complex> h, adjoint_h;           // (all users, antennas) and back
  std::vector<Complex> mix;                    // (1 / rho + H D^-1 H^H)^-1
  std::vector<Complex> k, u;                   // the copy of H v, and its scaled multiplier
  std::vector<Complex> w, y;                   // the copy of v, and its scaled multiplier
};

class Cell final : public PowerNode {
 public:
  Cell(const Problem& cell, Channel h, const PowerGoal& goal, std::vector<double> amplitude_cost,
       Index number, std::vector<Index> others)
      : PowerNode(std::move(others)),
        problem_(cell),
        goal_(goal),
        number_(number),
        users_(cell.users),
        cones_(cell.subbands * cell.users),
        stations_(cell.transmitters()),
        cost_(std::move(amplitude_cost)),
        rho_(cones_),
        excess_(cones_),
        kept_(cones_),
        rho_change_(cones_),
        sigma_(stations_),
        norm_(stations_),
        pressure_(stations_),
        shrinkage_(stations_),
        squared_pull_(stations_),
        sigma_change_(stations_),
        best_(cell.subbands * cell.precoder_entries()),
        inverter_(users_),
        margin_(goal.tolerance / 2) {
    findings_.strain.resize(users_);
    for (const Group& group : split_into_serving_sets(cell))
      for (const ServingSet& set : group.sets)
        for (Index f = 0; f < cell.subbands; ++f) add_block(set, f, h);
    const Index most = users_ * std::max(users_, cell.antennas());
    for (auto* scratch : {&beams_, &heard_, &mixed_}) scratch->resize(most);
  }

  bool advance() override {
    if (findings_.verdict != PowerFindings::kOpen) return false;
    if (iteration_ < 0) {
      announce_gains();
    } else {
      add_messages();
      iteration_ == 0 ? start() : finish_iteration();
      if (findings_.verdict != PowerFindings::kOpen) return false;
      update_beams();
      if (iteration_ % kCheckEvery == kCheckEvery - 1) appraise();
    }
    ++iteration_;
    return true;
  }

  const PowerFindings& findings() const noexcept override { return findings_; }
  std::span<const Complex> precoder() const noexcept override { return best_; }

 private:
  double target(Index cone) const noexcept { return goal_.targets[cone % users_]; }
  double& sent(Part part, Index cone) noexcept { return message[part * cones_ + cone]; }
  double& sent(Total total) noexcept { return message[kParts * cones_ + total]; }
  double sum(Part part, Index cone) const noexcept { return sums_[part * cones_ + cone]; }
  double sum(Total total) const noexcept { return sums_[kParts * cones_ + total]; }

  void add_block(const ServingSet& set, Index f, Channel h) {
    StationBlock& block = blocks_.emplace_back();
    block.subband = f;
    block.users = set.users;
    for (const Index b : set.transmitters)
      for (Index m = problem_.first_antenna[b]; m < problem_.first_antenna[b + 1]; ++m) {
        block.station.push_back(b);
        block.antenna.push_back(m);
      }
    h.reals([&](const auto* reals) {
      for (Index k = 0; k < users_; ++k) {
        const auto* row = as_complex(reals) + (f * users_ + k) * problem_.antennas();
        const double unit = target(k) > 0 ? 1 / std::sqrt(problem_.noise[k]) : 0;
        for (const Index m : block.antenna) block.h.push_back(Complex(row[m]) * unit);
      }
    });
    block.adjoint_h.resize(block.h.size());
    adjoint(block.h.data(), users_, set.antennas, block.adjoint_h.data());
    block.mix.resize(users_ * users_);
    block.k = block.u = std::vector<Complex>(users_ * block.users.size());
    block.w = block.y = std::vector<Complex>(set.antennas * block.users.size());
  }

  /// In the order of the nodes, so that all of them round alike.
  void add_messages() {
    sums_.assign(message.size(), 0);
    const bool has_totals = std::ssize(message) > kParts * cones_;
    for (Index node = 0; node <= std::ssize(peers); ++node) {
      const auto& from = node == number_ ? message : inbox[node - (node > number_)];
      if (from.size() != message.size()) throw std::invalid_argument("a peer is out of step");
      const double highest = sums_.back();
      for (std::size_t i = 0; i < from.size(); ++i) sums_[i] += from[i];
      if (has_totals) sums_.back() = std::max(highest, from.back());
    }
  }

  /// Each user's gain per unit of cost, which sets its first penalty.
  void announce_gains() {
    const auto own_gains = [&](auto weight) {
      message.assign(cones_, 0);
      for (const StationBlock& block : blocks_)
        for (const Index k : block.users)
          for (Index m = 0, n = std::ssize(block.station); m < n; ++m)
            message[block.subband * users_ + k] +=
                squared(block.h[k * n + m]) * weight(block.station[m]);
    };
    own_gains([](Index) { return 1; });
    double power = 0;
    for (Index i = 0; i < cones_; ++i) power += message[i] > 0 ? target(i) / message[i] : 0;
    const double typical = power > 0 ? std::sqrt(power / static_cast<double>(stations_)) : 1;
    for (Index b = 0; b < stations_; ++b)
      sigma_[b] = 0.1 * goal_.power_cost + cost_[b] / (2 * typical);
    own_gains([&](Index b) { return 1 / (goal_.power_cost + sigma_[b]); });
  }

  void start() {
    for (Index i = 0; i < cones_; ++i) {
      rho_[i] = target(i) > 0 ? (1 + target(i)) / sums_[i] : 1;
      if (std::isfinite(rho_[i])) continue;
      findings_.verdict = PowerFindings::kInfeasible;
      findings_.strain[i % users_] = 1;
    }
    if (findings_.verdict != PowerFindings::kOpen) return;
    for (StationBlock& block : blocks_)
      for (Index j = 0, width = std::ssize(block.users); j < width; ++j)
        block.k[block.users[j] * width + j] = std::sqrt(target(block.users[j]));
    factorise();
  }

  void factorise() {
    for (StationBlock& block : blocks_) {
      const Index n = std::ssize(block.station);
      const double* rho = &rho_[block.subband * users_];
      for (Index m = 0; m < n; ++m) {
        const double spread = 1 / (goal_.power_cost + sigma_[block.station[m]]);
        for (Index k = 0; k < users_; ++k)
          beams_[m * users_ + k] = block.adjoint_h[m * users_ + k] * spread;
      }
      multiply(block.h.data(), beams_.data(), users_, n, users_, block.mix.data());
      // A diagonal a little too large keeps the factorisation safe when rho grows without bound.
      for (Index k = 0; k < users_; ++k)
        block.mix[k * users_ + k] = block.mix[k * users_ + k] * (1 + 1e-14) + 1 / rho[k];
      inverter_.invert(block.mix.data(), users_);
    }
  }

  /// The least-squares step in v and the shrinkage of w. What is to be projected is left in u.
  void update_beams() {
    message.assign(kSignal * cones_, 0);
    std::fill(norm_.begin(), norm_.end(), 0.0);
    for (StationBlock& block : blocks_) {
      const Index n = std::ssize(block.station), width = std::ssize(block.users);
      for (Index m = 0; m < n; ++m) {
        const double sigma = sigma_[block.station[m]], pull = sigma / (goal_.power_cost + sigma);
        for (Index i = m * width; i < (m + 1) * width; ++i) {
          beams_[i] = (block.y[i] - block.w[i]) * pull;
          block.y[i] += (1 - kRelaxation) * block.w[i] - kRelaxation * beams_[i];
        }
      }
      for (Index i = 0; i < users_ * width; ++i) heard_[i] = block.k[i] - block.u[i];
      add_product(block.h.data(), beams_.data(), users_, n, width, heard_.data());
      multiply(block.mix.data(), heard_.data(), users_, users_, width, mixed_.data());
      multiply(block.adjoint_h.data(), mixed_.data(), n, users_, width, beams_.data());
      for (Index m = 0; m < n; ++m) {
        const Index b = block.station[m];
        add_scaled(&block.y[m * width], kRelaxation / (goal_.power_cost + sigma_[b]),
                   &beams_[m * width], width);
        norm_[b] += squared_norm(std::span(&block.y[m * width], width));
      }
      for (Index k = 0, cone = block.subband * users_; k < users_; ++k, ++cone)
        for (Index j = 0, i = k * width; j < width; ++j, ++i) {
          block.u[i] =
              block.k[i] + (1 - kRelaxation) * block.u[i] - mixed_[i] * (kRelaxation / rho_[cone]);
          if (block.users[j] == k)
            sent(kAmplitude, cone) = block.u[i].real();
          else
            sent(kLeakage, cone) += squared(block.u[i]);
        }
    }
    for (Index b = 0; b < stations_; ++b) {
      const double before = std::sqrt(norm_[b]);
      norm_[b] =
          shrunk_norm(before, cost_[b] / (2 * sigma_[b]), problem_.budget[b] * (1 - margin_));
      shrinkage_[b] = norm_[b] > 0 ? norm_[b] / before : 0;
      pressure_[b] = sigma_[b] * (before - norm_[b]);
    }
    for (StationBlock& block : blocks_)
      for (Index m = 0, width = std::ssize(block.users); m < std::ssize(block.station); ++m)
        for (Index i = m * width; i < (m + 1) * width; ++i)
          block.y[i] -= block.w[i] = block.y[i] * shrinkage_[block.station[m]];
  }

  /// Adds to the message what w delivers and costs, and the dual bound of the multipliers.
  void appraise() {
    message.resize(kParts * cones_ + kTotals);
    std::fill(squared_pull_.begin(), squared_pull_.end(), 0.0);
    for (StationBlock& block : blocks_) {
      const Index n = std::ssize(block.station), width = std::ssize(block.users);
      multiply(block.h.data(), block.w.data(), users_, n, width, heard_.data());
      for (Index k = 0, cone = block.subband * users_; k < users_; ++k, ++cone)
        for (Index j = 0; j < width; ++j)
          sent(block.users[j] == k ? kSignal : kInterference, cone) +=
              squared(heard_[k * width + j]);
      multiply(block.adjoint_h.data(), multipliers_[&block - blocks_.data()].data(), n, users_,
               width, beams_.data());
      for (Index m = 0; m < n; ++m)
        squared_pull_[block.station[m]] += squared_norm(std::span(&beams_[m * width], width));
    }
    sent(kBound) = sent(kProof) = support_;
    for (Index b = 0; b < stations_; ++b) {
      if (!(problem_.budget[b] > 0)) continue;
      const double pull = std::sqrt(squared_pull_[b]), cost = goal_.power_cost;
      const double best = shrunk_norm(pull / (2 * cost), cost_[b] / (2 * cost), problem_.budget[b]);
      sent(kBound) += best * (cost * best + cost_[b] - pull);
      sent(kProof) -= (1 + 1e-9) * pull * std::sqrt(problem_.budget[b]);
      sent(kPower) += norm_[b] * norm_[b];
      sent(kPenalty) += cost_[b] * norm_[b];
      sent(kMarginCost) += margin_ * std::max(pressure_[b] - cost_[b] / 2, 0.0) * norm_[b];
      sent(kHighestLoad) = std::max(sent(kHighestLoad), norm_[b] * norm_[b] / problem_.budget[b]);
    }
  }

  void finish_iteration() {
    project();
    findings_.history.push_back(findings_.history.empty() ? kInfinity : findings_.history.back());
    if (iteration_ % kCheckEvery == 0) judge();
    if (iteration_ % kCheckEvery == kCheckEvery - 1) keep_multipliers();
    if (iteration_ == next_adaptation_) adapt();
  }

  /// Every node projects every cone, from the two numbers that describe it.
  void project() {
    for (Index i = 0; i < cones_; ++i) {
      const double leakage = std::sqrt(sum(kLeakage, i));
      const ConePoint point = project_onto_sinr_cone({sum(kAmplitude, i), leakage}, target(i));
      kept_[i] = leakage > 0 ? point.leakage / leakage : 1;
      excess_[i] = target(i) > 0 ? target(i) * (1 - sum(kAmplitude, i) / point.amplitude) : 0;
      sums_[kAmplitude * cones_ + i] = point.amplitude;
    }
    for (StationBlock& block : blocks_)
      for (Index k = 0, width = std::ssize(block.users); k < users_; ++k)
        for (Index j = 0, i = k * width, cone = block.subband * users_ + k; j < width; ++j, ++i)
          block.u[i] -= block.k[i] =
              block.users[j] == k ? sum(kAmplitude, cone) : block.u[i] * kept_[cone];
  }

  /// After a projection the multipliers are normal to the cones, which makes their bound exact.
  void keep_multipliers() {
    multipliers_.resize(blocks_.size());
    support_ = 0;
    for (const StationBlock& block : blocks_) {
      std::vector<Complex>& kept = multipliers_[&block - blocks_.data()] = block.u;
      for (Index k = 0, width = std::ssize(block.users); k < users_; ++k) {
        for (Index j = 0; j < width; ++j)
          kept[k * width + j] *= 2 * rho_[block.subband * users_ + k];
        support_ -= inner_product(&kept[k * width], &block.k[k * width], width).real();
      }
    }
    std::fill(findings_.strain.begin(), findings_.strain.end(), 0.0);
    for (Index i = 0; i < cones_; ++i) findings_.strain[i % users_] += rho_[i] * excess_[i];
  }

  /// Scales w until it meets the last target, and keeps it if it is then within the budgets.
  void judge() {
    double gain = 0;
    for (Index i = 0; i < cones_; ++i) {
      const double wanted = target(i) * (1 + 1e-9);
      const double spare = sum(kSignal, i) - wanted * sum(kInterference, i);
      if (wanted > 0) gain = std::max(gain, spare > 0 ? wanted / spare : kInfinity);
    }
    const double cost = gain * goal_.power_cost * sum(kPower) + std::sqrt(gain) * sum(kPenalty);
    double& least = findings_.history.back();
    if (gain * sum(kHighestLoad) <= 1 - 1e-12 && cost < least) {
      least = cost;
      for (const StationBlock& block : blocks_)
        for (Index m = 0, width = std::ssize(block.users); m < std::ssize(block.antenna); ++m)
          for (Index j = 0; j < width; ++j)
            best_[(block.subband * problem_.antennas() + block.antenna[m]) * users_ +
                  block.users[j]] = block.w[m * width + j] * std::sqrt(gain);
    }
    findings_.lower_bound = std::max(findings_.lower_bound, sum(kBound));
    if (least <= findings_.lower_bound * (1 + goal_.tolerance))
      findings_.verdict = PowerFindings::kOptimal;
    else if (least == kInfinity && sum(kProof) > 0)
      findings_.verdict = PowerFindings::kInfeasible;
    // The budgets are tightened to leave room for that scaling, by no more than is cheap.
    if (sum(kMarginCost) > goal_.tolerance / 2 * findings_.lower_bound && findings_.lower_bound > 0)
      margin_ = std::max(margin_ / 2, 1e-10);
  }

  /// Each penalty moves to the curvature that its multiplier implies. That happens ever more
  /// rarely, so that ADMM's convergence is kept.
  void adapt() {
    next_adaptation_ += std::max<Index>(3, iteration_ / 5);
    const auto limited = [](double ratio) { return std::clamp(ratio, 0.25, 8.0); };
    for (Index i = 0; i < cones_; ++i)
      rho_change_[i] = target(i) > 0 ? limited(excess_[i] * (1 + 1 / target(i))) : 1;
    const double largest = *std::max_element(norm_.begin(), norm_.end());
    for (Index b = 0; b < stations_; ++b) {
      const double floor = goal_.power_cost * (pressure_[b] > 0 ? 1 : 0.1);
      const double length = std::max(norm_[b], cost_[b] > 0 ? 0.05 * largest : 0);
      sigma_change_[b] = length > 0 ? limited((floor + pressure_[b] / length) / sigma_[b]) : 1;
    }
    // Each kind is decided on its own, since rho must stay the same at every node.
    const auto matters = [](std::vector<double>& ratios) {
      const auto [least, most] = std::minmax_element(ratios.begin(), ratios.end());
      if (*least < 1 / 1.5 || *most > 1.5) return true;
      std::fill(ratios.begin(), ratios.end(), 1.0);
      return false;
    };
    if (!(matters(rho_change_) | matters(sigma_change_))) return;
    for (Index i = 0; i < cones_; ++i) rho_[i] *= rho_change_[i];
    for (Index b = 0; b < stations_; ++b) sigma_[b] *= sigma_change_[b];
    for (StationBlock& block : blocks_) {
      const Index width = std::ssize(block.users);
      for (Index i = 0; i < std::ssize(block.u); ++i)
        block.u[i] /= rho_change_[block.subband * users_ + i / width];
      for (Index i = 0; i < std::ssize(block.y); ++i)
        block.y[i] /= sigma_change_[block.station[i / width]];
    }
    factorise();
  }

  const Problem problem_;
  const PowerGoal goal_;
  const Index number_, users_, cones_, stations_;
  const std::vector<double> cost_;
  std::vector<StationBlock> blocks_;
  std::vector<double> rho_, excess_;  // per cone; rho * excess is its price of interference
  std::vector<double> kept_;          // per cone: what the projection leaves of its leakage
  std::vector<double> rho_change_;    // per cone: the factor by which `adapt` moves rho
  std::vector<double> sigma_, norm_, pressure_;  // per station; sigma is the penalty on w
  std::vector<double> shrinkage_;     // per station: what the proximal step leaves of its beams
  std::vector<double> squared_pull_;  // per station: ||H^H multipliers||^2
  std::vector<double> sigma_change_;  // per station: the factor by which `adapt` moves sigma
  std::vector<double> sums_;          // of all nodes' messages
  std::vector<std::vector<Complex>> multipliers_;  // per block
  std::vector<Complex> beams_, heard_, mixed_, best_;
  Inverter inverter_;
  double margin_, support_ = 0;
  Index iteration_ = -1, next_adaptation_ = 3;
  PowerFindings findings_;
};

}  // namespace

std::unique_ptr<PowerNode> make_power_node(const Problem& cell, Channel h, const PowerGoal& goal,
                                           std::vector<double> amplitude_cost, Index number,
                                           Index nodes) {
  std::vector<Index> others(nodes);
  std::iota(others.begin(), others.end(), 0);
  others.erase(others.begin() + number);
  return std::make_unique<Cell>(cell, h, goal, std::move(amplitude_cost), number,
                                std::move(others));
}

}  // namespace cobeam
