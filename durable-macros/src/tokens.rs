//! Searching and rewriting tokens, which reaches into the arguments of macros as a syntax tree does not.

use proc_macro2::{Group, Ident, Spacing, TokenStream, TokenTree};
use quote::ToTokens;
use syn::Type;

/// The first identifier spelled `word`, at any depth.
pub fn find(tokens: impl ToTokens, word: &str) -> Option<Ident> {
    tokens.into_token_stream().into_iter().find_map(|token| match token {
        TokenTree::Ident(ident) if ident == word => Some(ident),
        TokenTree::Group(group) => find(group.stream(), word),
        _ => None,
    })
}

/// Replaces each identifier for which `with`, given the tokens after it, has a replacement.
pub fn replace(tokens: TokenStream, with: &impl Fn(&Ident, &[TokenTree]) -> Option<TokenStream>) -> TokenStream {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let replaced = tokens.iter().enumerate().map(|(index, token)| match token {
        TokenTree::Ident(ident) => with(ident, &tokens[index + 1..]).unwrap_or_else(|| ident.to_token_stream()),
        TokenTree::Group(group) => {
            let mut replaced = Group::new(group.delimiter(), replace(group.stream(), with));
            replaced.set_span(group.span());
            replaced.into_token_stream()
        }
        other => other.to_token_stream(),
    });
    replaced.collect()
}

/// Whether `tokens` begin with an operator such as `::` or `=>`.
pub fn starts_with(tokens: &[TokenTree], operator: &str) -> bool {
    operator.chars().enumerate().all(|(index, character)| {
        matches!(tokens.get(index), Some(TokenTree::Punct(punct))
            if punct.as_char() == character && (index + 1 == operator.len() || punct.spacing() == Spacing::Joint))
    })
}

/// Whether `tokens` begin with a lone `=`.
pub fn starts_with_assignment(tokens: &[TokenTree]) -> bool {
    starts_with(tokens, "=") && !starts_with(tokens, "==") && !starts_with(tokens, "=>")
}

/// A type without the parentheses, visible or left by `macro_rules!`, around it.
pub fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}

/// A type as a person would write it: `Vec<(u8, u8)>`, not `Vec < (u8 , u8) >`.
pub fn type_text(ty: &Type) -> String {
    let spaced = ty.to_token_stream().to_string();
    let is_word = |character: char| character.is_alphanumeric() || character == '_';
    let mut text = String::new();
    for piece in spaced.split_whitespace() {
        if text.ends_with([',', ';']) || (text.ends_with(is_word) && piece.starts_with(is_word)) {
            text.push(' ');
        }
        text.push_str(piece);
    }
    text
}
