// One run of the model, as its statements see it; and a set of them, as a protocol sees it.
#pragma once

#include <pthread.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <list>
#include <map>
#include <optional>
#include <random>

#include "events.hpp"
#include "noise.hpp"

// Present only in a program that has Fortran in it.
extern "C" __attribute__((weak)) void _gfortran_srand(int *seed);
extern "C" __attribute__((weak)) void _gfortran_flush_i4(int *unit);

namespace ppl_internal {

using Clock = std::chrono::steady_clock;

// What one run has done with its covariates.
struct Covariates {
  uint64_t seeds_taken = 0;
  // For lists of arrays that differ in length: how often each name was read, and the position for each such count.
  std::map<std::string, size_t> times_read;
  std::vector<uint64_t> positions;
  std::list<std::vector<double>> arrays;  // the values, which last as long as the run
};

class Execution {
 public:
  virtual ~Execution() = default;

  uint64_t seed = 0;
  std::optional<uint64_t> drawn_seed;  // what ppl_seed() has had from the controller
  pthread_t thread;
  std::string result;  // the Return event, once the model has set one
  std::vector<double> answer;  // to the last statement that waited
  Covariates covariates;
  Noise noise;

  void run(const ppl_model &model) {
    piled_ = 0;
    drawn_seed.reset();
    noise.renew();
    covariates = {};
    thread = pthread_self();
    model.run(model.context);
    if (result.empty()) write_event(result, Statement{ppx::Kind::Return});
    returned(model);
    end();
  }

  // End before the model has returned.
  virtual void stop() { end(); }

  // A statement that needs no answer travels with the next one that does. `room` is the most that may pile up.
  void say(const Statement &statement, size_t room) {
    // Copies that are made after an output or a factor must part, and a try that is forgotten takes its seed with it.
    if (const ppx::Kind kind = statement.kind; kind == ppx::Kind::Observe || kind == ppx::Kind::Factor ||
                                               kind == ppx::Kind::Rejection || kind == ppx::Kind::Try)
      noise.renew();
    const size_t earlier = outbox.size();
    write_event(outbox, statement);
    repeatable = statement.kind == ppx::Kind::Covariate && statement.value ? earlier : outbox.size();
    const bool is_answered = answers_itself(statement, std::string_view(outbox).substr(earlier));
    if ((statement.waits && !is_answered) || ++piled_ > room) {
      piled_ = 0;
      wait(statement.wants);
    }
  }

  [[noreturn]] void fail(std::string_view message) {
    outbox += failure_event(message);
    finish();
    std::abort();
  }

 protected:
  std::string outbox;
  size_t repeatable = 0;  // the bytes of it that a replay must repeat: all but the value that a covariate offers

  void end() {
    if (result.empty()) write_event(result, Statement{ppx::Kind::Return});
    outbox += result;
    finish();
  }
  virtual void returned(const ppl_model &) {}
  // Sees every statement, whose event is the last in the outbox. Returns whether its answer is known and in place.
  virtual bool answers_itself(const Statement &, std::string_view) { return false; }
  // Hand over the outbox, and pause until the answer is there. It has at least `count` values.
  virtual void wait(size_t count) = 0;
  // Hand over the outbox for the last time.
  [[noreturn]] virtual void finish() = 0;

 private:
  size_t piled_ = 0;
};

// The execution whose statements are running, and the limit on its events. Null when there is no controller.
inline Execution *current = nullptr;
inline size_t max_events = 0;

inline uint64_t fresh_seed() {
  std::random_device device;
  return uint64_t{device()} << 32 | device();
}

// Every process starts with the same state of the C and Fortran libraries' generators.
inline void seed_c_generators(uint64_t seed) {
  std::srand(static_cast<unsigned>(seed));
  srandom(static_cast<unsigned>(seed));
  srand48(static_cast<long>(seed >> 32));
  int positive = static_cast<int>(seed % 2147483646 + 1);
  if (_gfortran_srand) _gfortran_srand(&positive);
}

inline void flush_output() {
  std::fflush(nullptr);
  if (_gfortran_flush_i4) _gfortran_flush_i4(nullptr);
}

// Executions by number. `start` and `resume` only queue the work, and `advance` does it.
class Executor {
 public:
  // Takes what an execution said up to its next pause or its end. Returns whether there is room for more.
  using Deliver = std::function<bool(uint32_t id, std::string_view events)>;

  virtual ~Executor() = default;
  virtual uint32_t capacity() const = 0;
  virtual bool forks() const = 0;
  virtual void start(uint32_t id, uint64_t seed) = 0;
  // Whether it can use foreseen draws. They are given just after their execution's `start`, as `Foreseen` writes them.
  virtual bool takes_foreseen() const { return false; }
  virtual void foresee(uint32_t, std::string_view) {}
  virtual void resume(uint32_t id, std::string_view values) = 0;
  virtual void fork(uint32_t parent, uint32_t child, uint64_t seed) = 0;
  // End an execution, or release one that has ended. It must have no work queued.
  virtual void kill(uint32_t id) = 0;
  virtual void kill_all() = 0;
  virtual bool busy() const = 0;
  // Work until nothing is queued or `until` has come. An execution fails after `timeout` seconds of silence.
  virtual void advance(const Deliver &deliver, Clock::time_point until, double timeout) = 0;
  // Do a little work ahead of need. Returns whether there was any.
  virtual bool prepare() { return false; }
};

}  // namespace ppl_internal
