// Events as bytes, in which form they leave an execution whether it is a fiber or another process.
#pragma once

#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "../include/pyprob_like.h"
#include "ppx_generated.h"

static_assert(FLATBUFFERS_VERSION_MAJOR * 10000 + FLATBUFFERS_VERSION_MINOR * 100 + FLATBUFFERS_VERSION_REVISION >= 20006,
              "The client library needs FlatBuffers 2.0.6 or newer.");

namespace ppl_internal {

using Shape = std::vector<int32_t>;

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

inline size_t size_of(const Shape &shape) {
  size_t size = 1;
  for (int32_t length : shape) size *= static_cast<size_t>(length);
  return size;
}

inline Shape shape_of(const ppl_array &array) { return Shape(array.shape, array.shape + array.rank); }

inline const double *data_of(const ppl_array &array) { return array.rank ? array.data : &array.scalar; }

inline size_t size_of(const ppl_array &array) {
  size_t size = 1;
  for (int axis = 0; axis < array.rank; ++axis) size *= static_cast<size_t>(array.shape[axis]);
  return size;
}

inline int parameter_count(std::string_view names) {
  int count = !names.empty();
  for (char letter : names) count += letter == ' ';
  return count;
}

inline std::vector<std::string> split(const std::string &names) {
  std::vector<std::string> words(names.empty() ? 0 : 1);
  for (char letter : names) {
    if (letter == ' ')
      words.emplace_back();
    else
      words.back() += letter;
  }
  return words;
}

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
  const ppl_array *arrays[PPL_MAX_PARAMETERS + 1];
  int count = statement.dist ? parameter_count(statement.dist->names) : 0;
  for (int i = 0; i < count; ++i) arrays[i] = &statement.dist->parameters[i];
  if (statement.value) arrays[count++] = statement.value;

  const size_t start = bytes.size(), site = start + sizeof(Header);
  bytes.resize(site);
  bytes += {static_cast<char>(statement.kind), statement.control, statement.waits, statement.value != nullptr};
  put_text(statement.address);
  put_text(statement.name);
  put_text(statement.dist ? statement.dist->family : "");
  put_text(statement.dist ? statement.dist->names : "");
  for (int i = 0; i < count; ++i) {
    put(bytes, arrays[i]->rank);
    for (int axis = 0; axis < arrays[i]->rank; ++axis) put(bytes, arrays[i]->shape[axis]);
  }
  for (uint32_t i = 0; i < statement.category_count; ++i) put_text(statement.categories[i]);
  const size_t numbers = bytes.size();
  for (int i = 0; i < count; ++i)
    if (const size_t size = size_of(*arrays[i]))
      bytes.append(reinterpret_cast<const char *>(data_of(*arrays[i])), size * sizeof(double));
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
};

inline void append_numbers(std::vector<double> &numbers, std::string_view bytes) {
  const size_t count = bytes.size() / sizeof(double);
  numbers.resize(numbers.size() + count);
  if (count) std::memcpy(&numbers[numbers.size() - count], bytes.data(), count * sizeof(double));
}

}  // namespace ppl_internal
