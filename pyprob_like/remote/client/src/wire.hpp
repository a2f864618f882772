// What both dialects need of FlatBuffers.
#pragma once

#include "events.hpp"

namespace ppl_internal {

using Builder = flatbuffers::FlatBufferBuilder;

template <class Body>
void seal(Builder &builder, flatbuffers::Offset<Body> body) {
  ppx::FinishMessageBuffer(builder, ppx::CreateMessage(builder, ppx::BodyTraits<Body>::enum_value, body.Union()));
}

// The message, or null if the bytes are not one. pyprob leaves the file identifier out, so it is not checked.
inline const ppx::Message *verified(const uint8_t *bytes, size_t size) {
  if (size < 8 || size >= FLATBUFFERS_MAX_BUFFER_SIZE) return nullptr;
  flatbuffers::Verifier verifier(bytes, size);
  return verifier.VerifyBuffer<ppx::Message>(nullptr) ? ppx::GetMessage(bytes) : nullptr;
}

// A vector's bytes, which are none if it is absent.
template <class T>
std::string_view bytes_of(const flatbuffers::Vector<T> *vector) {
  if (!vector) return {};
  return {reinterpret_cast<const char *>(vector->Data()), vector->size() * sizeof(T)};
}

// A copy, because the verifier does not promise that eight-byte elements are aligned.
template <class T>
std::vector<T> items_of(const flatbuffers::Vector<T> *vector) {
  std::vector<T> items(vector ? vector->size() : 0);
  if (!items.empty()) std::memcpy(items.data(), vector->Data(), items.size() * sizeof(T));
  return items;
}

static_assert(FLATBUFFERS_LITTLEENDIAN, "numbers are copied to and from the wire as they are");

}  // namespace ppl_internal
