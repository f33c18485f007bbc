//! A few bytes of each key of one node of the index, side by side.
//!
//! Each key lies elsewhere in memory, so a search that compared whole keys would wait for memory at every step.

use smallvec::SmallVec;
use std::ops::Range;

const WORD_BYTES: usize = size_of::<u32>();

#[derive(Clone, Default)]
pub struct Heads {
    /// What all the keys begin with.
    prefix: SmallVec<[u8; 24]>,
    /// The four bytes that follow it in each, or zeros past its end. Their order is that of the keys, but for ties.
    words: SmallVec<[u32; 32]>,
}

fn word(rest: &[u8]) -> u32 {
    let padded = || std::array::from_fn(|place| rest.get(place).copied().unwrap_or(0));
    u32::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(padded))
}

impl Heads {
    /// The keys must be in order.
    pub fn of<V>(items: &[(Box<[u8]>, V)]) -> Heads {
        let (Some((first, _)), Some((last, _))) = (items.first(), items.last()) else { return Heads::default() };
        let shared = first.iter().zip(last.iter()).take_while(|(a, b)| a == b).count();
        Heads { prefix: first[..shared].into(), words: items.iter().map(|(key, _)| word(&key[shared..])).collect() }
    }

    /// Follows the insertion of the item that is now at `place`.
    pub fn insert<V>(&mut self, items: &[(Box<[u8]>, V)], place: usize) {
        match items[place].0.strip_prefix(&self.prefix[..]).filter(|_| items.len() > 1) {
            Some(rest) => self.words.insert(place, word(rest)),
            None => *self = Heads::of(items),
        }
    }

    pub fn remove(&mut self, place: usize) {
        self.words.remove(place);
    }

    /// Something from each of the cache lines that a search reads.
    pub fn sample(&self) -> (usize, [Option<u32>; 3]) {
        let places = [0, self.words.len() / 2, self.words.len().saturating_sub(1)];
        (self.prefix.len(), places.map(|place| self.words.get(place).copied()))
    }

    /// As a binary search of the items would.
    pub fn find<V>(&self, items: &[(Box<[u8]>, V)], key: &[u8]) -> Result<usize, usize> {
        let ties = self.ties(key);
        // Two keys of one length that end within their heads are equal, with no look at where they lie.
        if ties.len() == 1 && key.len() <= self.prefix.len() + WORD_BYTES && items[ties.start].0.len() == key.len() {
            return Ok(ties.start);
        }
        let found = items[ties.clone()].binary_search_by(|(other, _)| (**other).cmp(key));
        found.map(|place| ties.start + place).map_err(|place| ties.start + place)
    }

    /// All keys before these are less than `key`, and all after them are greater.
    pub fn ties(&self, key: &[u8]) -> Range<usize> {
        let Some(rest) = key.strip_prefix(&self.prefix[..]) else {
            let place = if *key < *self.prefix { 0 } else { self.words.len() };
            return place..place;
        };
        let wanted = word(rest);
        let start = self.words.iter().filter(|&&other| other < wanted).count();
        start..start + self.words[start..].iter().take_while(|&&other| other == wanted).count()
    }
}

#[test]
fn a_search_by_heads_is_a_binary_search_whatever_is_inserted_and_removed() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..300 {
        let (mut items, mut heads) = (Vec::<(Box<[u8]>, ())>::new(), Heads::default());
        let stem = vec![7; random.usize(..40)];
        for _ in 0..100 {
            let kept = if random.u8(..20) == 0 { random.usize(..=stem.len()) } else { stem.len() };
            let tail: Vec<u8> = (0..random.usize(..7)).map(|_| [0, 1, 255][random.usize(..3)]).collect();
            let key = [&stem[..kept], &tail].concat();
            let found = heads.find(&items, &key);
            assert_eq!(found, items.binary_search_by(|(other, _)| (**other).cmp(&key)));
            match found {
                Ok(place) => {
                    items.remove(place);
                    heads.remove(place);
                }
                Err(place) => {
                    items.insert(place, (key.into(), ()));
                    heads.insert(&items, place);
                }
            }
        }
    }
}
