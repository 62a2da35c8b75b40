"""Operations on a whole deployment: preparing, migrating, loading and resharding."""
