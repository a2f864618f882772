// Events as bytes, in which form they leave an execution whether it is a fiber or another process.
#pragma once

#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "distributions.hpp"
#include "ppx_generated.h"

static_assert(FLATBUFFERS_VERSION_MAJOR * 10000 + FLATBUFFERS_VERSION_MINOR * 100 + FLATBUFFERS_VERSION_REVISION >= 20006,
              "The client library needs FlatBuffers 2.0.6 or newer.");

namespace ppl_internal {

template <class T>
void put(std::string &bytes, const T &value) {
  bytes.append(reinterpret_cast<const char *>(&value), sizeof value);
}

class Reader {
 public:
  explicit Reader(std::string_view bytes) : rest_(bytes) {}
  bool done() const { return rest_.empty(); }
  std::string_view bytes(size_t count) {
    if (count > rest_.size()) throw std::runtime_error("an execution has overwritten this library's memory");
    const std::string_view taken = rest_.substr(0, count);
    rest_.remove_prefix(count);
    return taken;
  }
  template <class T>
  T get() {
    T value;
    std::memcpy(&value, bytes(sizeof value).data(), sizeof value);
    return value;
  }
  std::string text() { return std::string(bytes(get<uint32_t>())); }

 private:
  std::string_view rest_;
};

// The content of one statement, before it is encoded as an event.
struct Statement {
  ppx::Kind kind;
  std::string_view address = {}, name = {};
  const ppl_dist *dist = nullptr;
  const ppl_array *value = nullptr;
  bool control = false, waits = false;
  size_t wants = 0;  // values in the answer; for a covariate, the lengths with which its answer begins
  std::string_view text = {};
  const char *const *categories = nullptr;
  uint32_t category_count = 0;
};

struct Header {
  uint64_t site_bytes, number_bytes, text_bytes, wants;
  ppx::Kind kind;
  uint8_t waits;
  uint8_t carries_state;  // on a Return: a second run in the same process went another way
  uint8_t unused[5];
};

// An event is its header, its site, its numbers and its text. Equal sites have equal bytes, which interns them.
inline void write_event(std::string &bytes, const Statement &statement) {
  const auto put_text = [&](std::string_view text) {
    put(bytes, static_cast<uint32_t>(text.size()));
    bytes += text;
  };
  static std::string names;  // These keep their memory from one event to the next.
  static std::vector<const ppl_array *> arrays;
  names.clear(), arrays.clear();
  if (statement.dist) flatten(*statement.dist, {}, names, arrays);
  if (statement.value) arrays.push_back(statement.value);

  const size_t start = bytes.size(), site = start + sizeof(Header);
  bytes.resize(site);
  bytes += {static_cast<char>(statement.kind), statement.control, statement.waits, statement.value != nullptr};
  put_text(statement.address);
  put_text(statement.name);
  put_text(statement.dist ? statement.dist->family : "");
  put_text(names);
  for (const ppl_array *array : arrays) {
    put(bytes, array->rank);
    for (int axis = 0; axis < array->rank; ++axis) put(bytes, array->shape[axis]);
  }
  for (uint32_t i = 0; i < statement.category_count; ++i) put_text(statement.categories[i]);
  const size_t numbers = bytes.size();
  for (const ppl_array *array : arrays)
    if (const size_t size = size_of(*array))
      bytes.append(reinterpret_cast<const char *>(data_of(*array)), size * sizeof(double));
  const Header header = {numbers - site,
                         bytes.size() - numbers,
                         statement.text.size(),
                         statement.wants,
                         statement.kind,
                         statement.waits,
                         0,
                         {}};
  bytes += statement.text;
  std::memcpy(&bytes[start], &header, sizeof header);
}

inline std::string failure_event(std::string_view message) {
  Statement statement{ppx::Kind::Failure};
  statement.text = message;
  std::string bytes;
  write_event(bytes, statement);
  return bytes;
}

inline bool is_loop(ppx::Kind kind) { return kind == ppx::Kind::Rejection || kind == ppx::Kind::Try; }

struct Event {
  Header header;
  std::string_view site, numbers, text;

  explicit Event(Reader &reader)
      : header(reader.get<Header>()),
        site(reader.bytes(header.site_bytes)),
        numbers(reader.bytes(header.number_bytes)),
        text(reader.bytes(header.text_bytes)) {}
  bool ends() const { return header.kind == ppx::Kind::Return || header.kind == ppx::Kind::Failure; }
};

struct Site {
  ppx::Kind kind;
  bool control, waits, has_value;
  std::string address, name, family, names;
  std::vector<Shape> shapes;  // of the parameters, then of the value
  std::vector<std::string> categories;

  explicit Site(std::string_view bytes) {
    Reader reader(bytes);
    kind = reader.get<ppx::Kind>();
    for (bool *flag : {&control, &waits, &has_value}) *flag = reader.get<uint8_t>();
    for (std::string *text : {&address, &name, &family, &names}) *text = reader.text();
    for (int i = 0; i < parameter_count(names) + has_value; ++i) {
      shapes.emplace_back();
      for (auto rank = reader.get<int32_t>(); rank > 0; --rank) shapes.back().push_back(reader.get<int32_t>());
    }
    while (!reader.done()) categories.push_back(reader.text());
  }

  // Whether another site differs from this one at most in its family and its shapes.
  bool is_same_statement(const Site &other) const {
    return kind == other.kind && address == other.address && name == other.name;
  }
};

// A statement that the controller has foreseen, as bytes. An execution whose draw is this one may take the value at
// once. An output or a covariate has only its site.
struct Foreseen {
  std::string_view site, numbers, value;

  static void write(std::string &bytes, const Foreseen &draw) {
    for (std::string_view part : {draw.site, draw.numbers, draw.value}) {
      put(bytes, uint64_t{part.size()});
      bytes += part;
    }
  }
  static Foreseen read(Reader &reader) {
    Foreseen draw;
    for (std::string_view *part : {&draw.site, &draw.numbers, &draw.value})
      *part = reader.bytes(reader.get<uint64_t>());
    return draw;
  }
};

inline void append_numbers(std::vector<double> &numbers, std::string_view bytes) {
  const size_t count = bytes.size() / sizeof(double);
  numbers.resize(numbers.size() + count);
  if (count) std::memcpy(&numbers[numbers.size() - count], bytes.data(), count * sizeof(double));
}

}  // namespace ppl_internal
