//! Bounds the requests that a node relays at once, so that no user can crowd out the rest.

use parking_lot::Mutex;

use crate::model::ids::UserId;

const MAX_PER_NODE: usize = 256;
const MAX_PER_USER: usize = 64;

#[derive(Default)]
pub struct ConcurrencyLimit {
    /// It has one item for each request in flight.
    users: Mutex<Vec<UserId>>,
}

pub struct ConcurrencyPermit<'a> {
    limit: &'a ConcurrencyLimit,
    user: UserId,
}

impl ConcurrencyLimit {
    pub fn try_acquire(&self, user: UserId) -> Option<ConcurrencyPermit<'_>> {
        let mut taken = self.users.lock();
        let own = taken.iter().filter(|other| **other == user).count();
        (taken.len() < MAX_PER_NODE && own < MAX_PER_USER).then(|| {
            taken.push(user);
            ConcurrencyPermit { limit: self, user }
        })
    }

    pub fn in_flight(&self) -> usize {
        self.users.lock().len()
    }
}

impl Drop for ConcurrencyPermit<'_> {
    fn drop(&mut self) {
        let mut taken = self.limit.users.lock();
        if let Some(index) = taken.iter().position(|user| *user == self.user) {
            taken.swap_remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_leaves_room_for_others() {
        let limit = ConcurrencyLimit::default();
        let fill =
            |user| Vec::from_iter(std::iter::from_fn(|| limit.try_acquire(UserId([user; 8]))));
        let taken = [1, 2, 3, 4, 5].map(fill);
        assert_eq!(taken.each_ref().map(Vec::len), [64, 64, 64, 64, 0]);
        drop(taken);
        assert_eq!(limit.in_flight(), 0);
    }
}
