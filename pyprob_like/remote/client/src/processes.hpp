// Executions as forked processes, seen from the process that owns the socket.
#pragma once

#include <dirent.h>
#include <poll.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <algorithm>
#include <deque>
#include <fstream>
#include <thread>
#include <unordered_map>
#include <utility>

#include "child.hpp"

namespace ppl_internal {

class Processes final : public Executor {
 public:
  // Construct this before any socket: the descriptors open now are the simulator's, and children keep only those.
  explicit Processes(const ppl_model &model) : model_(model), inherited_(open_descriptors()) {
    for (int file : inherited_) {
      struct stat status;
      if (!fstat(file, &status) && S_ISREG(status.st_mode) && (fcntl(file, F_GETFL) & O_ACCMODE) == O_RDONLY)
        inputs_.push_back(file);
    }
    flush_output();  // Or every child would write again what is still in a buffer.
    rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = std::max(limit.rlim_cur, std::min<rlim_t>(limit.rlim_max, 16384));
    setrlimit(RLIMIT_NOFILE, &limit);
    descriptors_ = static_cast<unsigned>(std::min<rlim_t>(limit.rlim_cur, 1 << 20));
    // The copies that executions fork of themselves come to us when their parents end.
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    const size_t bytes = most_ * sizeof(PassedEvents);
    void *shared = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (size_t i = 0; shared != MAP_FAILED && i < most_; ++i)
      all_passed_.push_back(static_cast<PassedEvents *>(shared) + i);
    spare_passed_ = all_passed_;
  }

  uint32_t capacity() const override {
    return static_cast<uint32_t>(
        std::clamp<long>(long{descriptors_} - 64 - static_cast<long>(inherited_.size()), 1, 16384));
  }
  bool forks() const override { return true; }
  bool busy() const override { return !queue_.empty() || !running_.empty(); }

  void start(uint32_t id, uint64_t seed) override {
    put(live_[id].command, ChildCommand{ChildCommand::start, seed});
    queue_.push_back(id);
  }

  bool takes_foreseen() const override { return true; }
  void foresee(uint32_t id, std::string_view draws) override { live_.at(id).foreseen = draws; }

  void resume(uint32_t id, std::string_view values) override {
    std::string &command = live_.at(id).command;
    put(command, ChildCommand{ChildCommand::resume, 0, values.size() / sizeof(double)});
    command += values;
    queue_.push_back(id);
  }

  void fork(uint32_t parent, uint32_t child, uint64_t seed) override {
    int pair[2];
    make_pair(pair);
    ChildCommand command = {ChildCommand::fork, seed};
    iovec part = {&command, sizeof command};
    DescriptorMessage envelope(&part, 1);
    cmsghdr *header = CMSG_FIRSTHDR(&envelope.message);
    header->cmsg_level = SOL_SOCKET, header->cmsg_type = SCM_RIGHTS, header->cmsg_len = CMSG_LEN(sizeof(int));
    std::memcpy(CMSG_DATA(header), &pair[1], sizeof(int));
    sendmsg(live_.at(parent).socket, &envelope.message, MSG_NOSIGNAL);
    close(pair[1]);
    Process &copy = live_[child];
    copy.socket = pair[0];
    if (!receive_all(copy.socket, reinterpret_cast<char *>(&copy.pid), sizeof copy.pid))
      throw std::runtime_error("an execution could not fork a copy of itself");
  }

  void kill(uint32_t id) override {
    const auto entry = live_.find(id);
    if (entry == live_.end()) return;
    if (entry->second.socket >= 0) close(entry->second.socket);
    live_.erase(entry);
  }

  void kill_all() override {
    for (uint32_t id : running_) kill_tree(live_.at(id).pid);
    running_.clear();
    spare_passed_ = all_passed_;
    queue_.clear();
    while (!live_.empty()) kill(live_.begin()->first);
    while (waitpid(-1, nullptr, WNOHANG) > 0) continue;
  }

  void advance(const Deliver &deliver, Clock::time_point until, double timeout) override {
    std::vector<pollfd> sockets;
    for (bool room = true; busy() && room; room &= Clock::now() < until) {
      while (!queue_.empty() && running_.size() < most_) dispatch();
      sockets.clear();
      for (uint32_t id : running_) sockets.push_back({live_.at(id).socket, POLLIN, 0});
      poll(sockets.data(), sockets.size(), 20);
      for (size_t i = sockets.size(); i-- > 0;) {
        const uint32_t id = running_[i];
        Process &process = live_.at(id);
        const std::string events = listen(process, sockets[i].revents, timeout);
        if (events.empty()) continue;
        if (process.passed) spare_passed_.push_back(std::exchange(process.passed, nullptr));
        running_.erase(running_.begin() + static_cast<long>(i));
        room &= deliver(id, events);
      }
    }
  }

  // Reaping happens while the controller is thinking. The status of a running execution is for `describe_exit`.
  bool prepare() override { return running_.empty() && waitpid(-1, nullptr, WNOHANG) > 0; }

 private:
  struct Process {
    pid_t pid = 0;
    int socket = -1;
    std::string command, inbox, foreseen;
    PassedEvents *passed = nullptr;  // while it runs, if it has foreseen draws
    Clock::time_point since;
  };

  void dispatch() {
    Process &process = live_.at(queue_.front());
    if (process.socket < 0) spawn(process);
    if (!process.foreseen.empty() && !spare_passed_.empty()) {
      (process.passed = spare_passed_.back())->size = 0;
      spare_passed_.pop_back();
      std::memcpy(&process.command[offsetof(ChildCommand, passed)], &process.passed, sizeof process.passed);
    }
    send_all(process.socket, process.command);  // If it has died, `listen` finds out how.
    process.command.clear();
    process.since = Clock::now();
    running_.push_back(queue_.front());
    queue_.pop_front();
  }

  void spawn(Process &process) {
    int pair[2];
    make_pair(pair);
    const bool check = spawned_++ < 8;
    const pid_t pid = ::fork();
    if (pid == 0) {
      prctl(PR_SET_PDEATHSIG, SIGKILL);
      close_others(pair[1]);
      // An exception must not unwind into the server's code, of which this process has a copy.
      [&]() noexcept { Child(pair[1], inputs_).live(model_, check, process.foreseen); }();
    }
    const int error = errno;
    close(pair[1]);
    process.socket = pair[0];
    if (pid < 0) throw exhausted("fork an execution", error);
    process.pid = pid;
  }

  // What the process has said, once that is complete; or its failure; or nothing yet.
  static std::string listen(Process &process, bool readable, double timeout) {
    if (!readable) {
      if (std::chrono::duration<double>(Clock::now() - process.since).count() <= timeout) return {};
      kill_tree(process.pid);
      char message[64];
      std::snprintf(message, sizeof message, "it timed out after %g s", timeout);
      return passed_events(process) + failure_event(message);
    }
    static char buffer[1 << 16];
    const ssize_t got = recv(process.socket, buffer, sizeof buffer, 0);
    if (got < 0 && errno == EINTR) return {};
    if (got <= 0) {
      const std::string cause = describe_exit(process);
      return passed_events(process) + failure_event(cause);
    }
    process.inbox.append(buffer, static_cast<size_t>(got));
    const size_t prefix = sizeof(uint64_t);
    if (process.inbox.size() < prefix || process.inbox.size() - prefix < Reader(process.inbox).get<uint64_t>())
      return {};
    std::string events = process.inbox.substr(prefix);
    process.inbox.clear();
    return events;
  }

  static std::string passed_events(const Process &process) {
    if (!process.passed) return {};
    return {process.passed->bytes, std::min<size_t>(process.passed->size, sizeof process.passed->bytes)};
  }

  // A running execution may be waiting for a program that it has started.
  static void kill_tree(pid_t pid) {
    ::kill(pid, SIGSTOP);
    std::ifstream children("/proc/" + std::to_string(pid) + "/task/" + std::to_string(pid) + "/children");
    for (pid_t child; children >> child && child > 0;) kill_tree(child);
    ::kill(pid, SIGKILL);
  }

  static std::string describe_exit(Process &process) {
    int status;
    ::kill(process.pid, SIGKILL);
    if (waitpid(std::exchange(process.pid, 0), &status, 0) < 0) return "it crashed or exited";
    if (WIFEXITED(status)) return "it exited with status " + std::to_string(WEXITSTATUS(status));
    return "it was killed by signal " + std::to_string(WTERMSIG(status)) + " (" + strsignal(WTERMSIG(status)) + ")";
  }

  static void make_pair(int pair[2]) {
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair)) throw exhausted("open a socket pair", errno);
  }

  // This is not the fault of any one execution, so it is never a failure that could be discarded.
  static std::runtime_error exhausted(const std::string &action, int error) {
    return std::runtime_error("it cannot " + action + " (" + std::strerror(error) +
                              "); use a smaller Limits(batch=...)");
  }

  static std::vector<unsigned> open_descriptors() {
    std::vector<unsigned> descriptors = {0, 1, 2};
    DIR *folder = opendir("/proc/self/fd");
    if (!folder) throw std::runtime_error("forked executions need /proc");
    while (const dirent *entry = readdir(folder)) {
      const int descriptor = std::atoi(entry->d_name);
      if (descriptor > 2 && descriptor != dirfd(folder)) descriptors.push_back(static_cast<unsigned>(descriptor));
    }
    closedir(folder);
    std::sort(descriptors.begin(), descriptors.end());
    return descriptors;
  }

  // A child that held a sibling's socket would hide the end of it.
  void close_others(int socket) const {
    const unsigned child_socket = static_cast<unsigned>(socket);
    unsigned next = 0;
    const auto close_up_to = [&](unsigned kept) {
      bool closed = next >= kept;
#ifdef SYS_close_range
      closed = closed || syscall(SYS_close_range, next, kept - 1, 0) == 0;
#endif
      while (!closed && next < kept) close(static_cast<int>(next++));
      next = kept + 1;
    };
    for (unsigned kept : inherited_) {
      if (next <= child_socket && child_socket < kept) close_up_to(child_socket);
      close_up_to(kept);
    }
    if (next <= child_socket) close_up_to(child_socket);
    close_up_to(descriptors_);
  }

  const ppl_model &model_;
  const std::vector<unsigned> inherited_;
  std::vector<int> inputs_;
  unsigned descriptors_;
  // Only a few run at once, so that the time-out measures an execution's own time and not its wait for a core.
  const size_t most_ = 2 * std::max(1u, std::thread::hardware_concurrency());
  std::vector<PassedEvents *> all_passed_, spare_passed_;
  uint64_t spawned_ = 0;
  std::unordered_map<uint32_t, Process> live_;
  std::deque<uint32_t> queue_;
  std::vector<uint32_t> running_;
};

}  // namespace ppl_internal
