//! The messages of x402 v1 and v2. The rail uses them as a seller, and the relay as a buyer.

mod received;
mod sent;

pub use self::received::{
    PaymentPayload, ReceivedChallenge, SettleResponse, VerifyResponse, parse,
};
pub use self::sent::{
    Authorization, FacilitatorRequest, ForwardedPayment, PaymentRequired, Price, Requirements,
    Resource, SCHEME,
};
