//! Whoever a credential turned out to be, and the charges that their rules make.

use std::sync::{Arc, LazyLock};

use crate::model::account::{Account, Key};
use crate::model::credits::Credits;
use crate::model::ids::KeyId;
use crate::model::key_record::KeyRecord;
use crate::model::ledger::{Book, Caps, Charge};
use crate::model::refusal::Refusal;
use crate::model::rules::Rules;
use crate::model::sharing::{Group, Team};
use crate::model::terms::Terms;
use crate::model::time::Time;
use crate::model::token::{Bearer, Credential, Token};
use crate::model::usage::{OptionalFields, Payer};
use crate::store::Versioned;

/// One key, with its account as it was at some version.
#[derive(Clone, Debug)]
pub struct KeyHolder {
    pub(super) account: Arc<Versioned<Account>>,
    /// `None` for the account's user, who needs no key.
    pub(super) index: Option<usize>,
}

/// Whoever sent a credential, with all the rules that they are under.
#[derive(Clone, Debug)]
pub struct Caller {
    pub holder: KeyHolder,
    pub(super) token: Option<Arc<Token>>,
    pub(super) team: Option<Arc<Versioned<Team>>>,
    pub(super) group: Option<Arc<Versioned<Group>>>,
}

impl KeyHolder {
    pub(super) fn find(
        account: Arc<Versioned<Account>>,
        is_it: impl Fn(&Key) -> bool,
    ) -> Option<Self> {
        let index = account.document.keys.iter().position(is_it)?;
        Some(Self { account, index: Some(index) })
    }

    pub(super) fn of(account: Arc<Versioned<Account>>, credential: &Credential) -> Option<Self> {
        if credential.is_of_a_user() {
            return Some(Self { account, index: None });
        }
        Self::find(account, |key| credential.is_of(key))
    }

    pub fn account(&self) -> &Account {
        &self.account.document
    }

    pub fn key(&self) -> &Key {
        static NO_KEY: LazyLock<Key> = LazyLock::new(|| Key {
            id: KeyId::default(),
            ..Key::new(&String::new().into(), "user".into(), Time::default())
        });
        self.index.map_or_else(|| &*NO_KEY, |index| &self.account().keys[index])
    }

    /// Whether this is the account's user, who has shown none of its keys.
    pub fn is_user(&self) -> bool {
        self.index.is_none()
    }

    /// For an event that names a key: the one that was shown, or else one that still works.
    pub fn key_or_any_active(&self) -> Option<&Key> {
        let keys = &self.account().keys;
        self.index.map_or_else(|| keys.iter().find(|key| key.is_active()), |index| keys.get(index))
    }

    pub fn record(&self, book: &Book, now: Time) -> KeyRecord {
        KeyRecord::of(self.account(), self.key(), book, now)
    }
}

impl Caller {
    pub fn account(&self) -> &Account {
        self.holder.account()
    }

    pub fn payer(&self) -> Payer {
        Payer { account: self.account().id, key: self.holder.key().id }
    }

    pub fn token(&self) -> Option<&Token> {
        self.token.as_deref()
    }

    /// What the events of its calls say of it.
    pub fn usage_extra(&self) -> OptionalFields {
        let client = match self.token().map(|token| &token.bearer) {
            // The whole id of a client that was registered with a key is enough to spend from it.
            Some(Bearer::OAuth { client, .. }) if !client.contains("://") => {
                Some(format!("{client:.18}..."))
            }
            Some(Bearer::OAuth { client, .. }) => Some(client.clone()),
            _ => None,
        };
        OptionalFields {
            customer: self.account().stripe_customer_id.clone(),
            postpaid: self.account().postpaid,
            client,
            ..OptionalFields::default()
        }
    }

    pub fn rules<'a>(&'a self, terms: &'a Terms) -> Rules<'a> {
        let group = self.group.as_ref().map(|group| &group.document).filter(|group| group.active);
        let scope = self.token.as_ref().map_or(&[][..], |token| &token.claims.allowed_tools);
        Rules { terms, policy: Some(&self.account().policy), group, scope }
    }

    pub fn rules_of<'a>(caller: Option<&'a Self>, terms: &'a Terms) -> Rules<'a> {
        caller.map_or(Rules::without_key(terms), |caller| caller.rules(terms))
    }

    pub fn check_usable(&self, now: Time) -> Result<(), Refusal> {
        let is_revoked = |token: &Token| {
            let current = self.account().sign_outs;
            matches!(token.bearer, Bearer::User { sign_outs, .. } if sign_outs != current)
                || self
                    .account()
                    .revoked_tokens
                    .iter()
                    .any(|revoked| revoked.fingerprint == token.fingerprint)
        };
        match &self.token {
            Some(token) if token.claims.expires_at <= now || is_revoked(token) => {
                Err(Refusal::InvalidKey)
            }
            _ => self.holder.key().check_usable(now),
        }
    }

    /// A charge for nothing, under this version of the account's rules.
    pub fn probe(&self) -> Charge {
        Charge::probe(self.account().id, self.holder.account.version)
    }

    pub fn charge(&self, rules: Rules<'_>, amount: Credits, calls: u32) -> Charge {
        let skips_balance = self.account().postpaid;
        Charge {
            amount,
            calls,
            caps: Caps::new(rules.spending_limit(), rules.quota().unwrap_or_default()),
            skips_balance,
            top_up: self.account().policy.auto_topup.filter(|_| !skips_balance),
            ..self.probe()
        }
    }

    /// The team's share of a charge.
    pub fn team_share(&self, own: &Charge) -> Option<Charge> {
        let team = self.team.as_ref().filter(|team| team.document.active && own.opens_hold())?;
        let probe = Charge::probe(team.document.id.book(), team.version);
        Some(Charge {
            amount: own.amount,
            calls: own.calls,
            caps: team.document.caps(),
            skips_balance: true,
            ..probe
        })
    }
}

#[cfg(test)]
impl Caller {
    pub fn user_of(document: Account) -> Self {
        let holder =
            KeyHolder { account: Arc::new(Versioned { version: 0, document }), index: None };
        Self { holder, token: None, team: None, group: None }
    }
}
