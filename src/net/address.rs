//! Who a request is from.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;

use crate::model::policy::AddressRange;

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
    fn only_trusted_proxies_are_believed_from_the_right() {
        assert_eq!(client("192.0.2.1", "198.51.100.7"), "192.0.2.1");
        assert_eq!(client("10.0.0.1", "203.0.113.9, 198.51.100.7, 10.0.0.2"), "198.51.100.7");
        assert_eq!(client("::ffff:10.0.0.1", "[2001:db8::1]:443"), "2001:db8::1");
        assert_eq!(client("10.0.0.1", "198.51.100.7, unknown"), "0.0.0.0");
    }
}
