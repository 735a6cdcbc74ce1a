#include <iostream>

#include "leasekv/client.h"

int main(int argc, char** argv) {
  const char* address = argc > 1 ? argv[1] : "127.0.0.1";
  std::unique_ptr<leasekv::Client> client;
  leasekv::Status status = leasekv::Client::Open({}, address, &client);  // Such as "127.0.0.1".

  if (status.ok()) status = client->Set("greeting", "hello", {.ttl = std::chrono::minutes(10)});

  std::string value;
  if (status.ok()) status = client->Get("greeting", &value);  // Read from the server's memory.

  if (!status.ok()) {
    std::cerr << status.ToString() << "\n";
    return 1;
  }
  std::cout << value << " over " << leasekv::TransportName(client->transport()) << "\n";
}
