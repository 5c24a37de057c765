//! A map that keeps one entry in place. Most runs have one step in flight, and to reach a table costs a cache miss.

use std::hash::Hash;

use foldhash::HashMap;

pub(crate) struct SmallMap<K, V> {
    first: Option<(K, V)>,
    others: Option<Box<HashMap<K, V>>>,
}

impl<K, V> Default for SmallMap<K, V> {
    fn default() -> Self {
        Self { first: None, others: None }
    }
}

impl<K: Copy + Eq + Hash, V> SmallMap<K, V> {
    pub fn get(&self, key: K) -> Option<&V> {
        match &self.first {
            Some((first, value)) if *first == key => Some(value),
            _ => self.others.as_ref()?.get(&key),
        }
    }

    pub fn get_or_insert_with(&mut self, key: K, make: impl FnOnce() -> V) -> &mut V {
        let is_first = match &self.first {
            Some((first, _)) => *first == key,
            None => self.others.as_ref().is_none_or(|others| !others.contains_key(&key)),
        };
        match is_first {
            true => &mut self.first.get_or_insert_with(|| (key, make())).1,
            false => self.others.get_or_insert_default().entry(key).or_insert_with(make),
        }
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.remove(key);
        self.get_or_insert_with(key, || value);
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let first = self.first.take_if(|(first, _)| *first == key);
        first.map(|(_, value)| value).or_else(|| self.others.as_mut()?.remove(&key))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.first.iter().map(|(key, value)| (key, value)).chain(self.others.iter().flat_map(|others| &**others))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_does_what_a_plain_map_does() {
        let (mut random, mut small, mut plain) = (fastrand::Rng::with_seed(1), SmallMap::default(), HashMap::default());
        for value in 0..1000 {
            let key = random.u8(..4);
            match random.bool() {
                true => assert_eq!(small.get_or_insert_with(key, || value), plain.entry(key).or_insert(value)),
                false => assert_eq!(small.remove(key), plain.remove(&key)),
            }
            assert!(
                small.iter().count() == plain.len() && plain.iter().all(|(&key, value)| small.get(key) == Some(value))
            );
        }
    }
}
