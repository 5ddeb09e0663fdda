// Picks the users of a slot from a shortlist (docs/scheduling.md, "Choosing users").
#pragma once

#include <memory>
#include <span>

#include "model/channel_source.hpp"

namespace cobeam {

/// A user on the shortlist. Rates are the bit/s/Hz that schemes would carry.
struct Candidate {
  double weight = 0;  // 0 for an empty place
  double trust = 1;   // takes the model's SINR to that of a channel with no gap to Shannon's bound
  Index serving_class = 0;  // users of one class have the same serving transmitters
  bool stays = false;       // is to be picked in any case

  // What the selector finds.
  bool is_covered = false;  // with all power to itself, it would have the least SINR
  bool is_picked = false;
  double sinr = 0;        // in the model, if it is picked: beside the others who are
  double usual_rate = 0;  // among users of the usual weight who are not in its way
};

struct Shortlist {
  std::span<Candidate> candidates;
  const ChannelSource& channel;     // with a user for each candidate
  const double* error;              // (candidates, transmitters), as a forecast gives it
  std::span<const Index> subbands;  // on which to judge; as many as the selector was made for
};

struct SelectionRules {
  Index layers, samples;            // the most users, and the subbands on which they are judged
  std::vector<Index> class_layers;  // per class, the most users
  double least_rate;                // a rate below this counts as 0
  double top_rate;                  // and no rate counts for more than this
  double least_sinr;                // that the lowest scheme needs
};

/// After construction, no member allocates.
class UserSelector {
 public:
  virtual ~UserSelector() = default;

  /// Fills in what each candidate is found to be. Also writes, as (candidates, transmitters), the
  /// power of each link, and that of its deviations from the mean of a subband's tones.
  virtual void select(const Shortlist& shortlist, double* power, double* deviation) noexcept = 0;
};

/// `problem` has a user for each place on the shortlist, all with the same noise.
std::unique_ptr<UserSelector> make_user_selector(const Problem& problem, SelectionRules rules);

}  // namespace cobeam
