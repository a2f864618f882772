// The simulator's side of the batch extension.
#pragma once

#include <cmath>
#include <unordered_map>

#include "execution.hpp"
#include "wire.hpp"

namespace ppl_internal {

class BatchSession {
 public:
  explicit BatchSession(Executor &executor) : executor_(executor) {}

  void end() {
    executor_.kill_all();
    live_.clear();
    sites_.clear();
    declared_.clear();
    size_ = 0;
  }

  void answer(const ppx::Commands &commands, Builder &builder) {
    // A stranger's commands must not end the session of the controller that is being served.
    if (!commands.size() && (!size_ || commands.session() != session_))
      return refuse("it is not in this session: it was restarted, or another controller has taken it over", builder);
    try {
      obey(commands);
      report(builder);
    } catch (const std::exception &error) {
      end();
      refuse(error.what(), builder);
    }
  }

 private:
  static constexpr size_t full_report = 16 << 20;
  static constexpr const char *carried_state =
      "it carries state from one run to the next, and every forked execution starts from the same copy of it. That is "
      "harmless for ordinary globals. If it is a random generator, all executions get the same noise and the "
      "posterior is wrong: seed it with ppl_seed(), or ppl::seed(), at the start of the simulator.";

  struct State {
    bool paused = false;
    size_t wants = 0;
    bool at_covariate = false;
  };

  // A site as its events have it, and the bytes that the parameters and the value of a foreseen draw there take.
  struct Declared {
    std::string_view site;
    size_t number_bytes, value_bytes;
  };

  static void refuse(const char *reason, Builder &builder) {
    builder.Clear();
    seal(builder, ppx::CreateReportDirect(builder, reason));
  }

  static void require(bool condition, const char *rule) {
    if (!condition) throw std::runtime_error(std::string("protocol error: ") + rule);
  }

  void obey(const ppx::Commands &commands) {
    if (commands.size()) {
      end();
      require(commands.timeout() > 0 && commands.max_events() > 0, "a session needs a timeout and max_events");
      size_ = commands.size(), session_ = commands.session(), timeout_ = commands.timeout();
      max_events = commands.max_events();
    }
    const auto killed = items_of(commands.kill()), started = items_of(commands.start());
    const auto parents = items_of(commands.fork_parents()), children = items_of(commands.fork_children());
    const auto seeds = items_of(commands.seeds()), fork_seeds = items_of(commands.fork_seeds());
    const auto resumed = items_of(commands.resume());
    require(seeds.size() == started.size(), "each start needs a seed");
    require(parents.size() == children.size() && parents.size() == fork_seeds.size(),
            "each fork needs a child and a seed");
    require(!executor_.busy() || killed.size() + parents.size() + started.size() + resumed.size() == 0,
            "new commands came before the last were reported");

    for (uint32_t id : killed) release(id);
    for (size_t i = 0; i < parents.size(); ++i) {
      const State parent = paused(parents[i]);
      admit(children[i]) = parent;
      executor_.fork(parents[i], children[i], fork_seeds[i]);
    }
    for (size_t i = 0; i < started.size(); ++i) {
      admit(started[i]);
      executor_.start(started[i], seeds[i]);
    }
    foresee(commands);
    std::string_view values = bytes_of(commands.values());
    for (uint32_t id : resumed) {
      State &state = paused(id);
      const size_t size = (state.wants + (state.at_covariate ? elements(values, state.wants) : 0)) * sizeof(double);
      require(size <= values.size(), "there are too few values");
      executor_.resume(id, values.substr(0, size));
      values.remove_prefix(size);
      state.paused = false;
    }
    require(values.empty(), "there are too many values");
  }

  void foresee(const ppx::Commands &commands) {
    const auto started = items_of(commands.start()), counts = items_of(commands.foreseen_counts());
    const auto indices = items_of(commands.foreseen_sites());
    require(counts.empty() || counts.size() == started.size(), "each start needs a count of foreseen draws, or none");
    std::string_view data = bytes_of(commands.foreseen_data());
    std::string draws;
    size_t next = 0;
    for (size_t i = 0; i < counts.size(); ++i) {
      require(counts[i] <= indices.size() - next, "there are too few foreseen draws");
      draws.clear();
      for (const size_t end = next + counts[i]; next < end; ++next) {
        require(indices[next] < declared_.size(), "a foreseen draw has a site that was never declared");
        const auto &[site, number_bytes, value_bytes] = declared_[indices[next]];
        require(number_bytes + value_bytes <= data.size(), "the foreseen draws have too few numbers");
        Foreseen::write(draws, {site, data.substr(0, number_bytes), data.substr(number_bytes, value_bytes)});
        data.remove_prefix(number_bytes + value_bytes);
      }
      executor_.foresee(started[i], draws);
    }
    require(next == indices.size() && data.empty(), "there are too many foreseen draws or numbers");
  }

  // How many elements follow the `rank` lengths with which the answer to a covariate begins.
  static size_t elements(std::string_view values, size_t rank) {
    require(rank * sizeof(double) <= values.size(), "there are too few values");
    double count = 1;
    for (Reader reader(values); rank > 0; --rank) {
      const double length = reader.get<double>();
      require(length >= 0 && length <= INT32_MAX && length == std::floor(length), "a length must be a whole number");
      count *= length;
    }
    require(count <= static_cast<double>(values.size()), "there are too few values");
    return static_cast<size_t>(count);
  }

  State &admit(uint32_t id) {
    require(id < size_ && !live_.count(id), "a new execution needs a free id below the session's size");
    require(live_.size() < executor_.capacity(), "there are more executions than the capacity");
    return live_[id];
  }

  State &paused(uint32_t id) {
    const auto entry = live_.find(id);
    require(entry != live_.end() && entry->second.paused, "only a paused execution can be resumed or forked");
    return entry->second;
  }

  void release(uint32_t id) {
    executor_.kill(id);
    live_.erase(id);
  }

  void report(Builder &builder) {
    std::vector<flatbuffers::Offset<ppx::Site>> sites;
    std::vector<flatbuffers::Offset<flatbuffers::String>> texts;
    std::vector<uint32_t> executions, indices;
    std::vector<double> data;
    std::string key;
    const char *notice = nullptr;
    const auto deliver = [&](uint32_t id, std::string_view events) {
      for (Reader reader(events); !reader.done();) {
        const Event event(reader);
        const auto [entry, is_new] = sites_.try_emplace(key = event.site, static_cast<uint32_t>(sites_.size()));
        if (is_new) {
          sites.push_back(describe(Site(event.site), builder));
          if (event.header.kind == ppx::Kind::Sample)
            declared_.push_back({entry->first, event.numbers.size(), event.header.wants * sizeof(double)});
          else
            declared_.push_back({entry->first, 0, 0});
        }
        executions.push_back(id);
        indices.push_back(entry->second);
        append_numbers(data, event.numbers);
        if (event.header.kind == ppx::Kind::Failure)
          texts.push_back(builder.CreateString(event.text.data(), event.text.size()));
        if (event.header.carries_state) notice = carried_state;
        if (!reader.done()) continue;
        if (event.ends())
          release(id);
        else if (event.header.waits)
          live_.at(id) = {true, event.header.wants, event.header.kind == ppx::Kind::Covariate};
        else
          throw std::runtime_error(endless(Site(event.site)));
      }
      return data.size() * sizeof(double) + executions.size() * 8 < full_report;
    };
    // Reporting at least twice a second shows the controller that a slow batch is alive.
    executor_.advance(deliver, Clock::now() + std::chrono::milliseconds(500), timeout_);
    if (data.size() * sizeof(double) > 1u << 30) throw std::runtime_error("one execution emitted more than 1 GiB");
    seal(builder, ppx::CreateReportDirect(builder, nullptr, executor_.capacity(), executor_.forks(), false, &sites,
                                          &executions, &indices, &data, &texts, nullptr, notice,
                                          executor_.takes_foreseen()));
  }

  static std::string endless(const Site &site) {
    return "it reached the limit of " + std::to_string(max_events) + " events in one execution, at '" +
           (site.name.empty() ? site.address : site.name) +
           "'. Look for a loop that never ends, or raise Limits(events=...)";
  }

  static flatbuffers::Offset<ppx::Site> describe(const Site &site, Builder &builder) {
    std::vector<flatbuffers::Offset<ppx::Parameter>> parameters;
    for (const std::string &name : split(site.names))
      parameters.push_back(ppx::CreateParameterDirect(builder, name.c_str(), &site.shapes[parameters.size()]));
    std::vector<flatbuffers::Offset<flatbuffers::String>> categories;
    for (const std::string &category : site.categories) categories.push_back(builder.CreateString(category));
    const auto form = is_loop(site.kind)                ? ppx::Form::Integer
                      : site.has_value                  ? ppx::Form::Real
                      : site.kind == ppx::Kind::Failure ? ppx::Form::Text
                                                        : ppx::Form::Absent;
    return ppx::CreateSiteDirect(builder, site.kind, site.address.c_str(), site.name.c_str(), site.control, site.waits,
                                 site.family.c_str(), &parameters, form,
                                 site.has_value ? &site.shapes.back() : nullptr,
                                 categories.empty() ? nullptr : &categories);
  }

  Executor &executor_;
  uint32_t session_ = 0, size_ = 0;
  double timeout_ = 0;
  std::unordered_map<uint32_t, State> live_;
  std::unordered_map<std::string, uint32_t> sites_;
  std::vector<Declared> declared_;
};

}  // namespace ppl_internal
