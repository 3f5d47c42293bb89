// `node --import conntrace/register app.js`, or the same with --require.
import './observe/node/preload.cjs';
