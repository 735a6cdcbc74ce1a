#pragma once

/* The client library for C, and through C for other languages. It follows leasekv/client.h, which
 * describes each call.
 *
 * The ABI is stable: a later release only adds functions and codes, and the structs here never
 * change. Threads may share a client. Pointers to results may be null if they are not
 * wanted. Times are in milliseconds. */

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* NOLINTBEGIN(readability-identifier-naming, readability-redundant-void-arg) */

/* Every function that returns an int returns one of these, or a later addition. */
enum {
  LEASEKV_OK = 0,
  LEASEKV_NOT_FOUND = 1,
  LEASEKV_ALREADY_EXISTS = 2,
  LEASEKV_VERSION_MISMATCH = 3,
  LEASEKV_INVALID_ARGUMENT = 4,
  LEASEKV_NO_ROOM = 5,
  LEASEKV_PERMISSION_DENIED = 6,
  LEASEKV_UNAVAILABLE = 7,
  LEASEKV_DEADLINE_EXCEEDED = 8,
  LEASEKV_UNKNOWN_OUTCOME = 9,
  LEASEKV_PROTOCOL_ERROR = 10,
  LEASEKV_NOT_LEASED = 11,
  LEASEKV_STORAGE_ERROR = 12,
  LEASEKV_UNSUPPORTED = 13
};

/* The library's release, such as "0.1.0". */
const char* leasekv_version(void);

/* The cause and cure of this thread's last result that was not LEASEKV_OK, until its next call. */
const char* leasekv_error(void);

typedef struct leasekv_bytes {
  const char* data;
  size_t size;
} leasekv_bytes;

/* `value` belongs to the client, and lasts until the same thread's next call on it. */
typedef struct leasekv_record {
  leasekv_bytes value;
  uint64_t version;
  uint32_t flags;
  int32_t code;
} leasekv_record;

/* A null pointer to this stands for all zeros. */
typedef struct leasekv_write {
  uint64_t ttl_ms;
  uint32_t flags;
  uint32_t lease_for_ms;
} leasekv_write;

/* Null if there is no memory. Clients opened with one options object share its local cache, and
 * may outlive it. */
typedef struct leasekv_options leasekv_options;
leasekv_options* leasekv_options_new(void);
void leasekv_options_free(leasekv_options* options);

/* The names are transport, auth_token, timeout, local_cache, address_cache and rdma_device. Sizes
 * and times take units: leasekv_options_set(options, "timeout", "50ms"). */
int leasekv_options_set(leasekv_options* options, const char* name, const char* value);

/* `options` may be null. */
typedef struct leasekv_client leasekv_client;
int leasekv_open(const leasekv_options* options, const char* address, leasekv_client** client);
void leasekv_close(leasekv_client* client);

/* "shm", "rdma" or "tcp". */
const char* leasekv_transport(const leasekv_client* client);

int leasekv_get(leasekv_client* client, leasekv_bytes key, leasekv_record* record);
int leasekv_get_and_touch(leasekv_client* client, leasekv_bytes key, uint64_t ttl_ms,
                          leasekv_record* record);
int leasekv_get_range(leasekv_client* client, leasekv_bytes key, uint64_t offset, uint64_t length,
                      leasekv_record* record);
int leasekv_exists(leasekv_client* client, leasekv_bytes key);
int leasekv_set(leasekv_client* client, leasekv_bytes key, leasekv_bytes value,
                const leasekv_write* write);
int leasekv_add(leasekv_client* client, leasekv_bytes key, leasekv_bytes value,
                const leasekv_write* write);
int leasekv_compare_and_set(leasekv_client* client, leasekv_bytes key, leasekv_bytes value,
                            uint64_t version, const leasekv_write* write);
int leasekv_append(leasekv_client* client, leasekv_bytes key, leasekv_bytes tail);
int leasekv_prepend(leasekv_client* client, leasekv_bytes key, leasekv_bytes head);
int leasekv_increment(leasekv_client* client, leasekv_bytes key, uint64_t amount, uint64_t* count);
int leasekv_decrement(leasekv_client* client, leasekv_bytes key, uint64_t amount, uint64_t* count);
int leasekv_touch(leasekv_client* client, leasekv_bytes key, uint64_t ttl_ms);
int leasekv_delete(leasekv_client* client, leasekv_bytes key);
int leasekv_delete_prefix(leasekv_client* client, leasekv_bytes prefix, uint64_t* count);
int leasekv_flush(leasekv_client* client);
/* Rounded up, so that only a key with no TTL gives zero. */
int leasekv_get_ttl(leasekv_client* client, leasekv_bytes key, uint64_t* ttl_ms);

/* Makes a missing key's value, points `value` at it and returns LEASEKV_OK. The bytes are copied
 * after it returns, so they may lie in `context` but not on its stack. They stay the caller's to
 * free. Any other result stores nothing, and is what leasekv_get_or_load returns. It may use the
 * client. */
typedef int (*leasekv_loader)(void* context, leasekv_bytes* value);

/* A null pointer to this stands for all zeros. A load limit of zero is 10 seconds. */
typedef struct leasekv_load {
  uint64_t ttl_ms;
  uint32_t flags;
  uint32_t load_limit_ms;
} leasekv_load;

/* Of all the callers that miss the key, one runs its loader while the rest wait. The record has the
 * value, even if it was loaded and could not be stored; its version and flags are zero. */
int leasekv_get_or_load(leasekv_client* client, leasekv_bytes key, leasekv_loader loader,
                        void* context, const leasekv_load* load, leasekv_record* record);

/* Batches give a code for each key, and return the first that is neither ok nor a miss. They
 * return LEASEKV_NOT_LEASED only if every value is stored. */
int leasekv_get_batch(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                      leasekv_record* records);
int leasekv_set_batch(leasekv_client* client, const leasekv_bytes* keys,
                      const leasekv_bytes* values, size_t count, const leasekv_write* write,
                      int32_t* codes);
/* The same, where each key follows the one before it in a chain. The first follows `after`, unless
 * that is empty. */
int leasekv_set_chain(leasekv_client* client, leasekv_bytes after, const leasekv_bytes* keys,
                      const leasekv_bytes* values, size_t count, const leasekv_write* write,
                      int32_t* codes);

/* The kinds of a leasekv_atomic_write. */
enum {
  LEASEKV_ATOMIC_SET = 0,
  LEASEKV_ATOMIC_ADD = 1,
  LEASEKV_ATOMIC_DELETE = 2,
  LEASEKV_ATOMIC_CHECK = 3
};

typedef struct leasekv_atomic_write {
  leasekv_bytes key;
  leasekv_bytes value;
  const uint64_t* version; /* Unless it is null, the key must have this one. */
  uint64_t ttl_ms;
  uint32_t flags;
  uint32_t kind;
} leasekv_atomic_write;

/* Makes all of the writes or none, so it has one result. */
int leasekv_write_atomically(leasekv_client* client, const leasekv_atomic_write* writes,
                             size_t count);

int leasekv_exists_batch(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                         int32_t* codes);
int leasekv_delete_batch(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                         int32_t* codes);
int leasekv_longest_prefix(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                           uint32_t lease_for_ms, size_t* present);

/* leasekv_get_into needs memory within a registered buffer. The record's value is then there; if
 * it was too short, only the size is set. A write from such memory is not copied either. */
int leasekv_register_buffer(leasekv_client* client, void* buffer, size_t size);
int leasekv_unregister_buffer(leasekv_client* client, void* buffer, size_t size);
int leasekv_get_into(leasekv_client* client, leasekv_bytes key, void* buffer, size_t size,
                     leasekv_record* record);

/* These move one value to or from `count` registered buffers, in order. The record's value has only
 * its size. `after` is as in leasekv_set_chain. */
int leasekv_get_into_parts(leasekv_client* client, leasekv_bytes key, void* const* buffers,
                           const size_t* sizes, size_t count, leasekv_record* record);
int leasekv_set_from_parts(leasekv_client* client, leasekv_bytes after, leasekv_bytes key,
                           const leasekv_bytes* parts, size_t count, const leasekv_write* write);

/* `buffers` has an address for each key, and `sizes` a size. */
int leasekv_get_batch_into(leasekv_client* client, const leasekv_bytes* keys, void* const* buffers,
                           const size_t* sizes, size_t count, leasekv_record* records);

/* `rows` has `row_size` bytes for each key. */
int leasekv_get_rows_into(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                          void* rows, size_t row_size, leasekv_record* records);

/* `visit` returns nonzero to go on. */
typedef int (*leasekv_visitor)(void* context, leasekv_bytes key);
int leasekv_list_keys(leasekv_client* client, leasekv_bytes prefix, leasekv_visitor visit,
                      void* context);
int leasekv_backup(leasekv_client* client, const char* name);

/* One figure about a key's leases, such as "read_leases". An unknown name is LEASEKV_NOT_FOUND. */
int leasekv_lease_stat(leasekv_client* client, leasekv_bytes key, const char* name, double* value);

/* One of the server's statistics. An unknown name is LEASEKV_NOT_FOUND. */
int leasekv_stat(leasekv_client* client, const char* name, double* value);

/* NOLINTEND(readability-identifier-naming, readability-redundant-void-arg) */

#ifdef __cplusplus
}
#endif
