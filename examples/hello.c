/* Stores a value and reads it back, through the C API.
 *
 *   cc hello.c $(pkg-config --cflags --libs leasekv) -o hello && ./hello [HOST:PORT] */

#include <leasekv/c.h>
#include <stdio.h>

int main(int argc, char** argv) {
  const leasekv_bytes key = {"greeting", 8};
  const leasekv_bytes value = {"hello", 5};
  const leasekv_write write = {.ttl_ms = 600000};
  leasekv_client* client = NULL;
  leasekv_record record;

  int code = leasekv_open(NULL, argc > 1 ? argv[1] : "127.0.0.1", &client);
  if (code == LEASEKV_OK) code = leasekv_set(client, key, value, &write);
  if (code == LEASEKV_OK) code = leasekv_get(client, key, &record);
  if (code == LEASEKV_OK) {
    printf("%.*s over %s\n", (int)record.value.size, record.value.data, leasekv_transport(client));
  } else {
    fprintf(stderr, "%s\n", leasekv_error());
  }
  leasekv_close(client);
  return code == LEASEKV_OK ? 0 : 1;
}
