// Find out whether a simulator carries state from one run to the next.
//
// Every forked execution starts from the same copy of that state. That is what makes globals safe. But if the state
// is a random generator, all executions get the same noise, and the posterior is wrong with nothing to show for it.
#pragma once

#include <fcntl.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <deque>

#include "execution.hpp"

namespace ppl_internal {

// Records a run, and then repeats it with the same answers in a copy of the process as that run left it.
class SecondRun final : public Execution {
 public:
  void said(std::string events) { expected_.push_back(std::move(events)); }
  void answered(const std::vector<double> &values) { answers_.push_back(values); }

  // A crash or a long wait is no evidence: much legacy code cannot run twice, and need not.
  bool differs(const ppl_model &model) {
    const pid_t pid = fork();
    if (pid == 0) {
      const itimerval patience = {{0, 0}, {0, 200'000}};
      setitimer(ITIMER_REAL, &patience, nullptr);
      const int nowhere = open("/dev/null", O_WRONLY);
      dup2(nowhere, STDOUT_FILENO), dup2(nowhere, STDERR_FILENO);
      seed_c_generators(seed);
      current = this;
      run(model);
    }
    int status = 0;
    while (pid > 0 && waitpid(pid, &status, 0) < 0 && errno == EINTR) continue;
    return WIFEXITED(status) && WEXITSTATUS(status) == different;
  }

 private:
  static constexpr int different = 93;

  void wait(size_t) override {
    if (answers_.empty() || outbox.substr(0, repeatable) != expected_.front()) _exit(different);
    answer = answers_.front();
    answers_.pop_front(), expected_.pop_front();
    outbox.clear();
  }

  [[noreturn]] void finish() override { _exit(outbox == expected_.front() ? 0 : different); }

  std::deque<std::string> expected_;
  std::deque<std::vector<double>> answers_;
};

}  // namespace ppl_internal
