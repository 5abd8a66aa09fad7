//! The EVM networks and the USDC contracts that the official x402 SDK knows.

/// x402 v1 knows a network by a name, and v2 by `eip155:` and its chain id.
#[rustfmt::skip]
const V1_NAMES: [(&str, u64); 24] = [
    ("ethereum", 1), ("sepolia", 11_155_111), ("abstract", 2741), ("abstract-testnet", 11_124), ("base", 8453),
    ("base-sepolia", 84_532), ("avalanche", 43_114), ("avalanche-fuji", 43_113), ("iotex", 4689), ("sei", 1329),
    ("sei-testnet", 1328), ("polygon", 137), ("polygon-amoy", 80_002), ("peaq", 3338), ("story", 1514),
    ("educhain", 41_923), ("skale-base-sepolia", 324_705_682), ("megaeth", 4326), ("monad", 143),
    ("monad-testnet", 10_143), ("stable", 988), ("stable-testnet", 2201), ("celo", 42_220), ("flare", 14),
];

/// The chain, the contract, its EIP-712 name and version, and whether it is for tests.
#[rustfmt::skip]
const USDC: [(u64, &str, [&str; 2], bool); 18] = [
    (1, "0xA0b86991c6218b36c1d19D4a2e9Eb0cE3606eB48", ["USD Coin", "2"], false),
    (50, "0xfA2958CB79b0491CC627c1557F441eF849Ca8eb1", ["USDC", "2"], false),
    (51, "0xb5AB69F7bBada22B28e79C8FFAECe55eF1c771D4", ["USDC", "2"], true),
    (137, "0x3c499c542cEF5E3811e1192ce70d8cC03d5c3359", ["USD Coin", "2"], false),
    (143, "0x754704Bc059F8C67012fEd69BC8A327a5aafb603", ["USDC", "2"], false),
    (1328, "0x4fCF1784B31630811181f670Aea7A7bEF803eaED", ["USDC", "2"], true),
    (1329, "0xe15fC38F6D8c56aF07bbCBe3BAf5708A2Bf42392", ["USDC", "2"], false),
    (5042, "0x3600000000000000000000000000000000000000", ["USDC", "2"], false),
    (8453, "0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913", ["USD Coin", "2"], false),
    (10_143, "0x534b2f3A21130d7a60830c2Df862319e593943A3", ["USDC", "2"], true),
    (38_833, "0xA5b8BF902b2844dA17d4506cc827F7F1681735E7", ["USDC", "1"], false),
    (42_161, "0xaf88d065e77c8cC2239327C5EDb3A432268e5831", ["USD Coin", "2"], false),
    (42_220, "0xcebA9300f2b948710d2653dD7B07f33A8B32118C", ["USDC", "2"], false),
    (43_114, "0xB97EF9Ef8734C71904D8002F8b6Bc66Dd9c48a6E", ["USD Coin", "2"], false),
    (84_532, "0x036CbD53842c5426634e7929541eC2318f3dCF7e", ["USDC", "2"], true),
    (421_614, "0x75faf114eafb1BDbe2F0316DF893fd58CE46AA4d", ["USD Coin", "2"], true),
    (5_042_002, "0x3600000000000000000000000000000000000000", ["USDC", "2"], true),
    (11_142_220, "0x01C5C0122039549AD1493B8220cABEdD739BC44E", ["USDC", "2"], true),
];

#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Chain(u64);

/// A token of which one whole unit is taken to be worth a dollar.
#[derive(Clone, Debug, PartialEq)]
pub struct Asset {
    pub chain: Chain,
    pub address: String,
    pub decimals: u32,
    pub is_for_tests: bool,
}

impl Chain {
    /// Finds a chain by its x402 v1 or v2 name.
    pub fn parse(name: &str) -> Option<Self> {
        let by_name = || V1_NAMES.iter().find(|(known, _)| *known == name).map(|(_, id)| *id);
        name.strip_prefix("eip155:").map_or_else(by_name, |id| id.parse().ok()).map(Self)
    }

    /// Some chains have a USDC that moves only by Permit2.
    pub fn has_eip3009_usdc(self) -> bool {
        self.0 != 38_833
    }

    pub fn v2_name(self) -> String {
        format!("eip155:{}", self.0)
    }

    pub fn v1_name(self) -> Option<&'static str> {
        V1_NAMES.iter().find(|(_, id)| *id == self.0).map(|(name, _)| *name)
    }

    /// With its EIP-712 name and version.
    pub fn usdc(self) -> Option<(Asset, [&'static str; 2])> {
        let (_, address, domain, is_for_tests) = *USDC.iter().find(|(id, ..)| *id == self.0)?;
        Some((Asset { chain: self, address: address.into(), decimals: 6, is_for_tests }, domain))
    }
}

impl TryFrom<String> for Chain {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Self::parse(name.trim()).ok_or("must be an EVM network, such as eip155:8453 or base")
    }
}

impl Asset {
    /// It rounds up, so that a payment is never counted as less than it is.
    pub fn in_millionths(&self, units: u128) -> Option<u64> {
        units.checked_mul(1_000_000)?.div_ceil(10u128.checked_pow(self.decimals)?).try_into().ok()
    }
}

/// `0x` and that many bytes, in the one spelling that stands for all.
pub fn canonical_hex(text: &str, bytes: usize) -> Option<String> {
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X"))?;
    hex::decode(digits)
        .ok()
        .filter(|decoded| decoded.len() == bytes)
        .map(|decoded| format!("0x{}", hex::encode(decoded)))
}
