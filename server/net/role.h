#pragma once

namespace leasekv::server {

enum class Role { kUser, kAdmin };

}  // namespace leasekv::server
