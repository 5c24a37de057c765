//! Generated programs.

use fastrand::Rng;

pub const PAYEES: [&str; 4] = ["ann", "bob", "cy", "dee"];
pub const TOPICS: [&str; 3] = ["left", "right", "event"];

pub type Block = Vec<Statement>;

/// `id` is its place in the source.
#[derive(Clone)]
pub struct Statement {
    pub id: usize,
    pub does: Does,
}

impl std::fmt::Debug for Statement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}={:?}", self.id, self.does)
    }
}

#[derive(Clone, Debug)]
pub enum Does {
    /// `step(arguments).await?`
    Call(Step, Arguments),
    /// `let value = uuid().await`, for the rest of the block.
    Uuid,
    Now,
    /// The same from a step without arguments.
    Reference,
    Sleep(u64),
    /// A message or an event, perhaps with a timeout.
    Receive(usize, bool),
    /// `select!` over single operations.
    Race(Block),
    /// `if body.is_err() { fallback? }`
    Try(Block, Block),
    Each(Each),
    Branch(Block),
    /// `join!` and then the first error, or `try_join!`.
    Join(Vec<Block>, bool),
    Child(Block),
    Undo(Block),
    /// A request to another run.
    Ask,
    /// A callback, whose token is the value of the one call in the block.
    Callback(Block),
}

#[derive(Clone, Debug)]
pub struct Each {
    pub payees: usize,
    pub body: Block,
    /// A second loop, over the payees that came through the first, before any error is reported.
    pub then: Block,
    pub at_once: usize,
    pub lanes: Lanes,
    pub report: Report,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lanes {
    None,
    ByPayee,
    Alike,
}

/// How a loop fails.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Report {
    AtOnce,
    First,
    Last,
    Quoting,
    Naming,
    Counting,
    Plainly,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Pay,
    /// It has two attempts.
    Book,
    /// It also takes an account that is not `Serialize`.
    Credit,
    /// It takes nothing.
    Tick,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arguments {
    Payee,
    PayeeAndValue,
    Value,
    /// The same for two payees.
    Amount,
    /// The same for all payees.
    Constant,
}

#[derive(Clone, Debug)]
pub struct Program {
    pub body: Block,
    /// Nothing but a loop that goes on past a failed item, over steps that name their payee. A retry needs no help.
    pub usual: bool,
    pub undoes: bool,
    /// All calls of a step come from one place in the source, as through a function of the user's own. A fallback then
    /// looks just like a loop's next item, so these programs fail with the errors that they got, say in each call what
    /// it is for, and give each of several items at once a branch of its own name.
    pub one_site: bool,
    /// The first payee never fails. Otherwise a loop whose error says nothing may look like a search for one that works.
    pub spares_the_first: bool,
    /// Errors are made anew from their text, as an error type of the user's own is.
    pub untraced: bool,
    /// All errors have the same text.
    pub one_text: bool,
    /// All messages are there before it begins, so no wait for one may time out.
    pub sent_ahead: bool,
    /// Some of its calls are requests or have callbacks, and its steps report progress and append to a stream.
    pub talks: bool,
}

#[derive(Clone, Copy, Default)]
struct Within {
    depth: u32,
    a_loop: bool,
    a_child: bool,
}

struct Generator {
    rng: Rng,
    ids: usize,
    undoes: bool,
    one_site: bool,
}

impl Program {
    pub fn generate(seed: u64, talks: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let usual = rng.u8(..4) == 0;
        let (one_site, one_text, sent_ahead) = (!usual && rng.u8(..6) == 0, rng.bool(), rng.bool());
        let mut generator = Generator { undoes: rng.u8(..5) == 0, rng, ids: 0, one_site };
        let mut body = if usual { generator.usual() } else { generator.block(Within::default(), 2..5) };
        let untraced = !one_site && generator.rng.u8(..4) == 0;
        let says_little = |report| matches!(report, Report::Naming | Report::Plainly) || untraced && one_text;
        let spares_the_first = usual && matches!(&body[0].does, Does::Each(each) if says_little(each.report));
        let talks = talks && !one_site;
        if talks {
            generator.add_talk(&mut body);
        }
        Self {
            body,
            usual,
            undoes: generator.undoes,
            spares_the_first,
            untraced,
            one_site,
            one_text,
            sent_ahead,
            talks,
        }
    }

    /// The most messages that it can take from `topic`.
    pub fn appetite(&self, topic: usize) -> usize {
        fn of(block: &[Statement], topic: usize) -> usize {
            let one = |Statement { does, .. }: &Statement| {
                let inside: usize = does.blocks().iter().map(|block| of(block, topic)).sum();
                match does {
                    Does::Receive(from, _) => usize::from(*from == topic),
                    Does::Each(each) => each.payees * inside,
                    _ => inside,
                }
            };
            block.iter().map(one).sum()
        }
        of(&self.body, topic)
    }

    pub fn find(&self, id: usize) -> &Statement {
        let mut all: Vec<&Statement> = self.body.iter().collect();
        while all[all.len() - 1].id != id {
            all.pop().into_iter().for_each(|outer| all.extend(outer.does.blocks().into_iter().flatten()));
        }
        all[all.len() - 1]
    }
}

impl Does {
    pub fn blocks(&self) -> Vec<&Block> {
        match self {
            Self::Race(body) | Self::Branch(body) | Self::Child(body) | Self::Undo(body) => vec![body],
            Self::Callback(call) => vec![call],
            Self::Each(Each { body, then, .. }) => vec![body, then],
            Self::Try(body, fallback) => vec![body, fallback],
            Self::Join(arms, _) => arms.iter().collect(),
            _ => Vec::new(),
        }
    }
}

impl Generator {
    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.rng.usize(..options.len())].clone()
    }

    fn numbered(&mut self, does: Does) -> Statement {
        self.ids += 1;
        Statement { id: self.ids, does }
    }

    /// Done last, so that a seed has the same shape with and without it.
    fn add_talk(&mut self, block: &mut Block) {
        for statement in block {
            match &mut statement.does {
                Does::Call(Step::Credit | Step::Tick, _) if self.rng.bool() => statement.does = Does::Ask,
                Does::Call(step @ (Step::Pay | Step::Book), Arguments::PayeeAndValue) if self.rng.u8(..3) == 0 => {
                    let call = Does::Call(*step, Arguments::PayeeAndValue);
                    statement.does = Does::Callback(vec![self.numbered(call)]);
                }
                Does::Race(arms) if matches!(arms[0].does, Does::Call(..)) && self.rng.bool() => {
                    arms[0].does = Does::Ask
                }
                Does::Branch(body) | Does::Child(body) => self.add_talk(body),
                Does::Each(Each { body, then, .. }) | Does::Try(body, then) => {
                    [body, then].into_iter().for_each(|block| self.add_talk(block));
                }
                Does::Join(arms, _) => arms.iter_mut().for_each(|arm| self.add_talk(arm)),
                _ => {}
            }
        }
    }

    fn usual(&mut self) -> Block {
        let mut body = Vec::new();
        for _ in 0..self.rng.usize(1..4) {
            let mut part = Vec::new();
            if self.rng.bool() {
                let value = self.pick(&[Does::Uuid, Does::Now, Does::Reference]);
                part.push(self.numbered(value));
            }
            let call = Does::Call(self.pick(&[Step::Pay, Step::Book]), Arguments::PayeeAndValue);
            part.push(self.numbered(call));
            if self.rng.u8(..6) == 0 {
                part.push(self.numbered(Does::Call(Step::Tick, Arguments::Constant)));
            }
            if self.rng.u8(..5) == 0 { body.push(self.numbered(Does::Branch(part))) } else { body.extend(part) }
        }
        let each = Each { at_once: 1, ..self.each(body) };
        vec![self.numbered(Does::Each(each))]
    }

    fn each(&mut self, body: Block) -> Each {
        use Report::*;
        let (at_once, lanes) =
            (self.pick(&[1, 1, 1, 2, PAYEES.len()]), [Lanes::None, Lanes::None, Lanes::ByPayee, Lanes::Alike]);
        Each {
            payees: self.rng.usize(2..=PAYEES.len()),
            body,
            then: Vec::new(),
            at_once,
            lanes: if self.one_site && at_once > 1 { Lanes::ByPayee } else { self.pick(&lanes) },
            report: self
                .pick(&[AtOnce, First, Last, Quoting, Naming, Counting, Plainly][..if self.one_site { 3 } else { 7 }]),
        }
    }

    /// The first step with arguments in each item names its payee.
    fn second_loop(&mut self, within: Within) -> Block {
        let value = self.pick(&[None, None, Some(Does::Uuid), Some(Does::Reference)]);
        let step = self.pick(&[Step::Pay, Step::Book, Step::Credit]);
        let call = Does::Call(step, self.pick(&[Arguments::Payee, Arguments::PayeeAndValue]));
        let mut block: Block = value.into_iter().chain([call]).map(|does| self.numbered(does)).collect();
        block.extend(self.block(Within { a_loop: true, depth: 3, ..within }, 0..3));
        block
    }

    fn block(&mut self, within: Within, length: std::ops::Range<usize>) -> Block {
        (0..self.rng.usize(length)).map(|_| self.statement(within)).collect()
    }

    fn call(&mut self) -> Does {
        use Arguments::*;
        if self.one_site {
            return Does::Call(self.pick(&[Step::Pay, Step::Book, Step::Credit]), self.pick(&[Payee, PayeeAndValue]));
        }
        let step = self.pick(&[Step::Pay, Step::Pay, Step::Pay, Step::Book, Step::Book, Step::Credit, Step::Tick]);
        Does::Call(step, self.pick(&[Payee, Payee, Payee, PayeeAndValue, PayeeAndValue, Value, Amount, Constant]))
    }

    fn wait(&mut self, within: Within) -> Does {
        match self.rng.u8(..3) {
            1.. if !within.a_child => Does::Receive(self.pick(&[0, 0, 1, 2]), self.rng.u8(..4) == 0),
            _ => Does::Sleep(self.pick(&[1, 5, 40])),
        }
    }

    fn statement(&mut self, within: Within) -> Statement {
        let inner = Within { depth: within.depth + 1, ..within };
        let nests = within.depth < 3 && self.ids < 14;
        let does = match self.rng.u8(..if nests { 24 } else { 13 }) {
            7 | 8 => self.pick(&[Does::Uuid, Does::Uuid, Does::Now, Does::Reference]),
            9 | 10 => self.wait(within),
            11 => {
                let arms = [if self.rng.bool() { self.call() } else { self.wait(within) }, self.wait(within)];
                Does::Race(arms.map(|arm| self.numbered(arm)).into())
            }
            12 if self.undoes && !within.a_child => {
                let undo = [self.wait(within), self.call()].into_iter().skip(self.rng.usize(..2));
                Does::Undo(undo.map(|does| self.numbered(does)).collect())
            }
            13..=15 => Does::Try(self.block(inner, 1..3), self.block(inner, 0..2)),
            16..=19 if !within.a_loop => {
                let body = self.block(Within { a_loop: true, ..inner }, 1..4);
                let then = if self.rng.u8(..4) == 0 && !self.one_site { self.second_loop(inner) } else { Vec::new() };
                Does::Each(Each { then, ..self.each(body) })
            }
            20 => Does::Branch(self.block(inner, 1..3)),
            21 | 22 => Does::Join(vec![self.block(inner, 1..3), self.block(inner, 1..3)], self.rng.bool()),
            23 => Does::Child(self.block(Within { a_child: true, ..inner }, 1..3)),
            _ => self.call(),
        };
        self.numbered(does)
    }
}
