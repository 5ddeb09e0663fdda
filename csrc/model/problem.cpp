#include "model/problem.hpp"

#include <algorithm>
#include <map>

namespace cobeam {

std::vector<AntennaRun> runs_of(const Problem& problem, const std::vector<Index>& transmitters) {
  std::vector<AntennaRun> runs;
  for (const Index b : transmitters) {
    if (runs.empty() || runs.back().first + runs.back().count != problem.first_antenna[b])
      runs.push_back({problem.first_antenna[b], 0});
    runs.back().count += problem.antennas(b);
  }
  return runs;
}

std::vector<std::vector<Index>> Problem::active_groups() const {
  std::vector<std::vector<Index>> members(transmitters());
  for (Index b = 0; b < transmitters(); ++b)
    for (Index user = 0; user < users; ++user)
      if (serves(b, user)) {
        members[group[b]].push_back(b);
        break;
      }
  std::erase_if(members, [](const auto& list) { return list.empty(); });
  return members;
}

std::vector<Group> split_into_serving_sets(const Problem& problem) {
  std::vector<Group> groups;
  for (const auto& members : problem.active_groups()) {
    Group& group =
        groups.emplace_back(Group{members, {}, std::vector<std::uint8_t>(problem.users)});
    std::map<std::vector<Index>, std::vector<Index>> users_of;
    for (Index user = 0; user < problem.users; ++user) {
      std::vector<Index> servers;
      for (const Index b : members)
        if (problem.serves(b, user)) servers.push_back(b);
      group.serves[user] = !servers.empty();
      if (!servers.empty()) users_of[servers].push_back(user);
    }
    for (const auto& [servers, users] : users_of) {
      ServingSet& set =
          group.sets.emplace_back(ServingSet{servers, users, runs_of(problem, servers), 0});
      for (const Index b : servers) set.antennas += problem.antennas(b);
    }
  }
  return groups;
}

}  // namespace cobeam
