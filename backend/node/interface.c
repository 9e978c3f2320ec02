#include "backend/node/interface.h"

#include <ifaddrs.h>
#include <limits.h>
#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/ioctl.h>

#include "base/text.h"

#define MEGABIT_BYTES 125000

union address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

static bool is_same(const union address *own, const struct sockaddr *other)
{
    union address copy;

    if (!other || other->sa_family != own->any.sa_family)
        return false;
    memcpy(&copy, other, other->sa_family == AF_INET ? sizeof copy.v4 : sizeof copy.v6);
    if (other->sa_family == AF_INET)
        return copy.v4.sin_addr.s_addr == own->v4.sin_addr.s_addr;
    return IN6_ARE_ADDR_EQUAL(&copy.v6.sin6_addr, &own->v6.sin6_addr);
}

uint64_t interface_rate(int socket)
{
    union address own = {0};
    struct ethtool_cmd settings = {.cmd = ETHTOOL_GSET};
    struct ifreq request = {.ifr_data = (void *)&settings};
    struct ifaddrs *all;

    if (getsockname(socket, &own.any, &(socklen_t){sizeof own}) < 0 ||
        (own.any.sa_family != AF_INET && own.any.sa_family != AF_INET6) || getifaddrs(&all) < 0)
        return 0;
    for (const struct ifaddrs *interface = all; interface; interface = interface->ifa_next)
        if (is_same(&own, interface->ifa_addr))
            text_copy(request.ifr_name, sizeof request.ifr_name, interface->ifa_name);
    freeifaddrs(all);

    uint32_t megabits = ioctl(socket, SIOCETHTOOL, &request) < 0
                            ? 0
                            : (uint32_t)settings.speed_hi << 16 | settings.speed;
    return megabits > INT_MAX ? 0 : (uint64_t)megabits * MEGABIT_BYTES;
}
