//! Who a request is from, and where one may be sent.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;

use crate::model::policy::AddressRange;

pub const NOT_PUBLIC: &str = "the address is not public";

/// Which addresses a client may connect to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AllowedAddresses {
    Any,
    PublicOnly,
}

impl AllowedAddresses {
    pub fn includes(self, address: IpAddr) -> bool {
        self == Self::Any || is_public(address)
    }
}

/// Whether it is on the open internet. In IPv6 only global unicast is, less the ranges that carry
/// an IPv4 address inside them.
pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => !matches!(
            address.octets(),
            [0 | 10 | 127 | 224..=255, ..]
                | [100, 64..=127, ..]
                | [169, 254, ..]
                | [172, 16..=31, ..]
                | [192, 168, ..]
                | [192, 0, 0 | 2, _]
                | [192, 88, 99, _]
                | [198, 18 | 19, ..]
                | [198, 51, 100, _]
                | [203, 0, 113, _]
        ),
        IpAddr::V6(address) => match address.segments() {
            [0x2001, 0..0x200 | 0xdb8, ..] | [0x2002 | 0x3fff, ..] => false,
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
    }
}

/// The nearest address that is not a trusted proxy's.
///
/// `X-Forwarded-For` is read from the right, since a caller can write anything on its left.
pub fn client_address(peer: IpAddr, headers: &HeaderMap, trusted: &[AddressRange]) -> IpAddr {
    let is_trusted = |address| trusted.iter().any(|range| range.contains(address));
    let mut client = peer.to_canonical();
    if !is_trusted(client) {
        return client;
    }
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        // An unreadable hop must not pass for the proxy itself.
        client = parse_hop(hop).unwrap_or(IpAddr::from([0, 0, 0, 0]));
        if !is_trusted(client) {
            break;
        }
    }
    client
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let with_port = || hop.parse().map(|socket: SocketAddr| socket.ip());
    let address: IpAddr = hop.trim_matches(['[', ']']).parse().or_else(|_| with_port()).ok()?;
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(peer: &str, forwarded: &str) -> String {
        let trusted = ["10.0.0.0/8".to_owned().try_into().unwrap()];
        let headers = HeaderMap::from_iter([(
            "x-forwarded-for".try_into().unwrap(),
            forwarded.parse().unwrap(),
        )]);
        client_address(peer.parse().unwrap(), &headers, &trusted).to_string()
    }

    #[test]
    fn only_addresses_on_the_open_internet_are_public() {
        let private = "0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.2 169.254.1.1 172.31.0.1 192.168.0.1 198.18.0.1 224.0.0.1 \
            255.255.255.255 :: ::1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1:: 2001::1 fc00::1 fe80::1 ff02::1";
        for (addresses, expected) in
            [(private, false), ("8.8.8.8 100.128.0.1 172.32.0.1 ::ffff:1.1.1.1 2606:4700::1", true)]
        {
            for address in addresses.split_whitespace() {
                assert_eq!(is_public(address.parse().unwrap()), expected, "{address}");
            }
        }
    }

    #[test]
    fn only_trusted_proxies_are_believed_from_the_right() {
        assert_eq!(client("192.0.2.1", "198.51.100.7"), "192.0.2.1");
        assert_eq!(client("10.0.0.1", "203.0.113.9, 198.51.100.7, 10.0.0.2"), "198.51.100.7");
        assert_eq!(client("::ffff:10.0.0.1", "[2001:db8::1]:443"), "2001:db8::1");
        assert_eq!(client("10.0.0.1", "198.51.100.7, unknown"), "0.0.0.0");
    }
}
