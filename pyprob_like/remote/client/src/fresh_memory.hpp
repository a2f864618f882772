// Keep fork cheap in a long line of copies of copies.
//
// For each private mapping, Linux keeps a list of the ancestors whose pages it may share, and every fork and exit
// walks all of those lists. After some hundreds of generations that is over ten times the cost of the fork itself.
// A mapping that is replaced by a new one with the same content has no ancestors.
#pragma once

#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <ucontext.h>
#include <unistd.h>

#include <cinttypes>
#include <cstdio>
#include <cstring>

namespace ppl_internal {

class FreshMemory {
 public:
  // The process must have one thread. A mapping that cannot be renewed is left as it is.
  static void renew() {
#ifdef __SANITIZE_ADDRESS__
    return;  // The sanitizer would object to the copying of its red zones.
#endif
    // The work needs a stack that is not itself replaced, and shared mappings are not.
    void *stack = mmap(nullptr, own_stack, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (stack == MAP_FAILED) return;
    ucontext_t caller, worker;
    getcontext(&worker);
    sigfillset(&worker.uc_sigmask);
    worker.uc_stack.ss_sp = stack, worker.uc_stack.ss_size = own_stack, worker.uc_link = &caller;
    makecontext(&worker, renew_all, 0);
    swapcontext(&caller, &worker);
    munmap(stack, own_stack);
  }

 private:
  static constexpr size_t own_stack = 1 << 20, most_pages = 1 << 14;
  // A larger mapping stays shared with the other executions, which matters more.
  static constexpr size_t most_copied = 4 << 20;
  // The bits of an entry in /proc/self/pagemap.
  static constexpr uint64_t present_or_swapped = uint64_t{3} << 62, of_a_file = uint64_t{1} << 61;

  // Nothing here may allocate: that could change the mappings after they have been listed.
  static void renew_all() {
    char text[1 << 18];
    size_t size = 0;
    const int maps = open("/proc/self/maps", O_RDONLY), pagemap = open("/proc/self/pagemap", O_RDONLY);
    for (ssize_t got; (got = read(maps, text + size, sizeof text - size)) > 0;) size += static_cast<size_t>(got);
    for (char *line = text, *end; (end = static_cast<char *>(std::memchr(line, '\n', text + size - line)));
         line = end + 1) {
      *end = 0;
      uintptr_t first, last;
      unsigned long inode;
      char access[5];
      int path = 0;
      if (std::sscanf(line, "%" SCNxPTR "-%" SCNxPTR " %4s %*s %*s %lu %n", &first, &last, access, &inode, &path) < 4)
        continue;
      const char *name = line + path;
      const bool is_stack = !std::strcmp(name, "[stack]");
      const bool ordinary = inode ? std::strncmp(name, "/dev/", 5) : !*name || is_stack || !std::strcmp(name, "[heap]");
      if (ordinary && access[0] == 'r' && access[2] == '-' && access[3] == 'p')
        renew_one(first, last - first, access[1] == 'w', inode, is_stack, pagemap);
    }
    close(maps);
    close(pagemap);
  }

  static void renew_one(uintptr_t start, size_t size, bool writable, bool has_file, bool is_stack, int pagemap) {
    const size_t page = static_cast<size_t>(sysconf(_SC_PAGESIZE)), pages = size / page;
    uint64_t entries[most_pages];
    const ssize_t wanted = static_cast<ssize_t>(pages * sizeof *entries);
    if (pages > most_pages || pread(pagemap, entries, wanted, start / page * sizeof *entries) != wanted) return;
    size_t written = 0;
    for (size_t i = 0; i < pages; ++i) written += (entries[i] & present_or_swapped) && !(entries[i] & of_a_file);
    if (!written || (has_file ? size : written * page) > most_copied) return;
    // The pages of a file that is not a program's own data may lie past its end, where reading them is a crash.
    if (has_file && !(entries[pages - 1] & present_or_swapped)) return;

    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | (is_stack ? MAP_GROWSDOWN : 0);
    char *const old = reinterpret_cast<char *>(start);
    char *const copy = static_cast<char *>(mmap(nullptr, size, PROT_READ | PROT_WRITE, flags, -1, 0));
    if (copy == MAP_FAILED) return;
    for (size_t i = 0; i < pages; ++i)
      if (has_file || (entries[i] & present_or_swapped)) std::memcpy(copy + i * page, old + i * page, page);
    if ((!writable && mprotect(copy, size, PROT_READ)) ||
        mremap(copy, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, old) == MAP_FAILED)
      munmap(copy, size);
  }
};

}  // namespace ppl_internal
